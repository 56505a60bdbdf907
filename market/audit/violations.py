"""A broken rule, as the audit reports it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridclear.market.case.columns import Floats


class Violation(NamedTuple):
    """One rule that a schedule breaks.

    Attributes:
        rule: One of `limit`, `zone`, `ramp`, `commitment`, `level` (state of charge), `balance`,
            `link`, `line`, `contingency`, `reserve` and `cap` (emission).
        period: The period, from 1, or 0 for the whole horizon.
        unit: Id of the unit, bus, line, link or reserve requirement, or empty for the whole
            market.
        amount: The excess in MW; in MWh for a state of charge, in hours for a minimum up or down
            time, and in units of emission for the cap.
        message: The violation in words.
    """

    rule: str
    period: int
    unit: str
    amount: float
    message: str


def beyond(
    rule: str,
    ids: Sequence[str],
    values: Floats,
    excess: Floats,
    tolerance: float | Floats,
    what: str,
    measure: str = "MW",
) -> Iterator[Violation]:
    """A violation for each excess over the tolerance. Arrays are shaped (id, period).

    `measure` is the unit of the values, and may go on to say what they are of.
    """
    # Written so that NaN fails.
    for i, t in np.argwhere(~(excess <= tolerance)).tolist():
        amount = float(excess[i, t])
        where = f"period {t + 1}: {ids[i]} at {values[i, t]:.6g} {measure}"
        unit = measure.partition(" ")[0]
        yield Violation(rule, t + 1, ids[i], amount, f"{where} is {amount:.6g} {unit} {what}")
