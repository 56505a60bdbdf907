"""Reserve products in the pricing problem: what a unit earns with the room that its power leaves.

A unit's limits on its awards nest, so at given prices its best awards are a greedy fill. Its blocks
form a *ladder* for each side, by falling margin, which it climbs as far as it has room. The
earnings are a concave, piecewise-linear function of its power.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Floats, Ints
from gridclear.solvers.model.piecewise import HI, LO, Span, append, coefficients
from gridclear.solvers.model.segments import Records
from gridclear.solvers.run.jit import compiled, inlined

# A unit holds reserve above its power, below it, or while it is off.
UP, DOWN, OFFLINE = range(3)
SIDES = 3
# A block as a step of its ladder. It covers the room from `from_mw` to `to_mw`, and the steps
# before it have `earned` so much. Room counts from the power to `edge_mw`, or to any lower
# capacity. A `spinning` step takes up spinning reserve, and its margin is net of that.
STEP = np.dtype(
    [(name, np.int64) for name in ("block", "product")]
    + [(name, np.float64) for name in ("from_mw", "to_mw", "edge_mw", "price", "margin", "earned")]
    + [("spinning", np.bool_)],
    align=True,
)


class Ladders(NamedTuple):
    """`start` has the first step of each ladder, by period, unit and side. It may be empty."""

    steps: Records
    start: Ints


NO_LADDERS = Ladders(np.zeros(0, STEP), np.zeros(0, np.int64))


@inlined
def steps_of(ladders: Ladders, unit_period: int, side: int) -> Span:
    if not len(ladders.steps):
        return 0, 0
    return ladders.start[SIDES * unit_period + side], ladders.start[SIDES * unit_period + side + 1]


@inlined
def earned_offline(ladders: Ladders, unit_period: int) -> float:
    first, end = steps_of(ladders, unit_period, OFFLINE)
    if first == end:
        return 0.0
    step = ladders.steps[end - 1]
    return float(step.earned + step.margin * (step.to_mw - step.from_mw))


@inlined
def _line(ladders: Ladders, own: Span, k: int, sign: float, edge_mw: float) -> tuple[float, float]:
    """The earnings on step k, or past the last, as a line in the power p.

    The room is `sign · (p − edge_mw)`.
    """
    if own[0] == own[1]:
        return 0.0, 0.0
    step = ladders.steps[min(k, own[1] - 1)]
    if k == own[1]:
        return step.earned + step.margin * (step.to_mw - step.from_mw), 0.0
    return step.earned - step.margin * (sign * edge_mw + step.from_mw), sign * step.margin


@compiled
def subtract_earnings(
    ladders: Ladders, unit_period: int, capacity_mw: float, rows: Floats, f: Span
) -> int:
    """Takes a running unit's earnings off the function f, in its place. Returns its new end."""
    steps = ladders.steps
    up, down = steps_of(ladders, unit_period, UP), steps_of(ladders, unit_period, DOWN)
    if up[0] == up[1] and down[0] == down[1]:
        return f[1]
    top_mw = min(steps[up[0]].edge_mw, capacity_mw) if up[0] < up[1] else 0.0
    bottom_mw = steps[down[0]].edge_mw if down[0] < down[1] else 0.0
    above, below = up[1], down[0]  # the steps on which the room above and below the power end
    end = f[1]
    for row in range(f[0], f[1]):
        lo = rows[row, LO]
        c0, c1, c2 = coefficients(rows, row)
        while lo < rows[row, HI]:
            while above > up[0] and top_mw - steps[above - 1].to_mw <= lo:
                above -= 1
            while below < down[1] and bottom_mw + steps[below].to_mw <= lo:
                below += 1
            hi = min(
                rows[row, HI],
                top_mw - steps[above - 1].to_mw if above > up[0] else math.inf,
                bottom_mw + steps[below].to_mw if below < down[1] else math.inf,
            )
            a, b = (
                _line(ladders, up, above, -1.0, top_mw),
                _line(ladders, down, below, 1.0, bottom_mw),
            )
            end = append(rows, f[1], end, lo, hi, (c0 - a[0] - b[0], c1 - a[1] - b[1], c2))
            lo = hi
    for row in range(f[1], end):
        for column in range(rows.shape[1]):
            rows[f[0] + row - f[1], column] = rows[row, column]
    return f[0] + end - f[1]
