"""Shifting: a store balances a trial, and makes up for that energy in one other period.

A store is pinned in all other trials, since a change in one period would change all its later
levels. In a shift it is an ordinary unit at first, which offers at the value of its energy.
"""

import math

from gridclear.market.case import Floats
from gridclear.solvers.bfde.corners import Record, between_corners
from gridclear.solvers.bfde.randoms import Stream, below
from gridclear.solvers.bfde.schedule import (
    Model,
    drained,
    level_column,
    move,
    refresh,
    refresh_levels,
)
from gridclear.solvers.model.jit import compiled
from gridclear.solvers.model.tolerances import EXACT_MW

# To find the other period. The first of them only take one where some unit is between corners
# already, so that moving it costs little.
_DRAWS, _CHOOSY_DRAWS = 40, 24


@compiled
def _made_up(
    m: Model, x: Floats, store: Record, first: int, last: int, t: int, gained: float
) -> float:
    """The power in t that gives back the level gained from `first` to `last`; NaN if none can."""
    cell, drain = m.cells[t, store.unit], drained(store, x[t, store.unit]) + gained
    mw = drain / (store.discharging if drain > 0 else store.charging)
    fits, k = cell.lo <= mw <= cell.hi, level_column(m, store.unit)
    for between in range(min(t, first), max(t, last)):
        level = x[between, k] + gained * ((between > last) - (between >= t))
        fits &= store.lo - EXACT_MW <= level <= store.hi + EXACT_MW
    return float(mw) if fits else math.nan


@compiled
def _is_unsettled(m: Model, x: Floats, t: int) -> bool:
    found = False
    for i in range(len(m.units)):
        found |= m.units[i].store < 0 and between_corners(m.segments, m.cells[t, i], x[t, i])
    return found


@compiled
def make_up(m: Model, x: Floats, stream: Stream, store: Record, first: int, last: int) -> int:
    """Returns the other period, which is left out of balance; -1 if the levels cannot be kept."""
    k = level_column(m, store.unit)
    before = x[last, k]
    for t in range(first, last + 1):
        refresh(m, x, t)  # its energy's value is no cost
    refresh_levels(m, x, first, last)
    gained = x[last, k] - before
    for draw in range(_DRAWS):
        t = below(stream, len(x))
        mw = _made_up(m, x, store, first, last, t, gained)
        if not math.isnan(mw) and (draw >= _CHOOSY_DRAWS or _is_unsettled(m, x, t)):
            move(m, x, t, store.unit, mw)
            refresh_levels(m, x, min(t, first), max(t, last))
            return t
    return -1
