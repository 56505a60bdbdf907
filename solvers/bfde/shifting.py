"""Shifting: a store moves energy between two periods, so that another unit can reach a corner.

No other move touches a store, since a change in one period would change all its later levels.
"""

from gridclear.market.case import Floats
from gridclear.solvers.bfde.colony import Colony, Scratch, stir
from gridclear.solvers.bfde.corners import MOVED_MW, Record, between_corners, corners
from gridclear.solvers.bfde.guidance import promising_unit
from gridclear.solvers.bfde.randoms import Stream, below, uniform
from gridclear.solvers.bfde.repair import place
from gridclear.solvers.bfde.schedule import (
    Guide,
    Model,
    drained,
    level_column,
    move,
    refresh_levels,
)
from gridclear.solvers.model.jit import compiled
from gridclear.solvers.model.tolerances import EXACT_MW

# The store's first change lets a unit reach a corner, or else takes the store to its own.
_FOR_A_UNIT = 0.75
_UNIT_DRAWS = 12  # to find one between corners
# To find the second period; the first half of them only take one in which the store has room.
_PERIOD_DRAWS = 16


@compiled
def _made_up(m: Model, x: Floats, store: Record, t: int, other: int, change: float) -> float:
    """The power in `other` that makes up a change of the level in t; or the present, if none."""
    cell, now = m.cells[other, store.unit], x[other, store.unit]
    drain = drained(store, now) + change
    mw = drain / (store.discharging if drain > 0 else store.charging)
    fits = cell.lo <= mw <= cell.hi
    for between in range(min(t, other), max(t, other)):
        level = x[between, level_column(m, store.unit)] + (change if t < other else -change)
        fits &= store.lo - EXACT_MW <= level <= store.hi + EXACT_MW
    return float(mw if fits else now)


@compiled
def _other_period(m: Model, x: Floats, stream: Stream, store: Record, t: int, change: float) -> int:
    """One that can make up a change of the level in t; t itself if none was found."""
    for draw in range(_PERIOD_DRAWS):
        other = below(stream, len(x))
        now = x[other, store.unit]
        roomy = 2 * draw >= _PERIOD_DRAWS or between_corners(
            m.segments, m.cells[other, store.unit], now
        )
        if other != t and roomy and _made_up(m, x, store, t, other, change) != now:
            return other
    return t


@compiled
def shift(m: Model, guide: Guide, c: Colony, s: Scratch) -> tuple[int, int]:
    """Returns the two periods, which are left out of balance; or -1 twice if none was found."""
    x, stream = s.trial, c.stream
    store, t = m.stores[below(stream, len(m.stores))], below(stream, len(x))
    cell, now, i = m.cells[t, store.unit], x[t, store.unit], promising_unit(guide, stream, t)
    for _ in range(below(stream, _UNIT_DRAWS)):
        if m.units[i].store >= 0 or not between_corners(m.segments, m.cells[t, i], x[t, i]):
            i = promising_unit(guide, stream, t)
    wish = now + x[t, i] - corners(m.segments, m.cells[t, i], x[t, i])[below(stream, 2)]
    if uniform(stream) >= _FOR_A_UNIT:
        wish = (cell.lo, 0.0, cell.hi, guide.best_mw[t, store.unit])[below(stream, 4)]
    mw = min(max(wish, cell.lo), cell.hi)
    change = drained(store, now) - drained(store, mw)
    other = _other_period(m, x, stream, store, t, change)
    if other == t or abs(mw - now) < MOVED_MW:
        return -1, -1
    move(m, x, other, store.unit, _made_up(m, x, store, t, other, change))
    move(m, x, t, store.unit, mw)
    refresh_levels(m, x, min(t, other), max(t, other) - 1)
    place(m, x, t, i, x[t, i] - (mw - now))
    stir(c.status[0], s.stirred, stream, i)
    return t, other
