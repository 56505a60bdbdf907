"""The changes with which a trial begins, for Python to call."""

import numpy as np

from gridclear.market.case import Flags
from gridclear.solvers.bfde.random_stream import Stream, below, new_stream
from gridclear.solvers.bfde.switches import (
    Change,
    Rows,
    Rules,
    Window,
    add_difference,
    new_rows,
    no_rules,
    tumble,
)
from gridclear.solvers.run.jit import kernel


@kernel(lambda: (no_rules(1), new_rows(no_rules(1)), new_stream(0, 0), 0.0))
def disperse(rules: Rules, rows: Rows, stream: Stream, tolerance: float) -> Change:
    """A tumble of one or two units, anywhere in the horizon."""
    horizon = 0, rows.on.shape[1] - 1
    return tumble(rules, rows, stream, horizon, 1 + below(stream, 2), tolerance, -1)


@kernel(lambda: (no_rules(1), new_rows(no_rules(1)), *np.zeros((2, 1, 1), dtype=bool), (0, 0)))
def reproduce(rules: Rules, rows: Rows, plus: Flags, minus: Flags, window: Window) -> Change:
    return add_difference(rules, rows, plus, minus, window)
