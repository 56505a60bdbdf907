"""One unit in one period: its cost, and the corners at which it likes to run."""

import math
from typing import Any

import numpy as np

from gridclear.solvers.model.jit import compiled, inlined
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.tolerances import BORDER_MW, DUST_MW

Record = Any
MOVED_MW = 10 * DUST_MW  # a unit that is nearer to a place is there


@inlined
def arch(phase: float) -> float:
    """|sin(π·phase)|, by a series for the cosine that is exact to 1e-14 and thrice as quick."""
    u = (math.pi * (phase - np.floor(phase) - 0.5)) ** 2
    v = u * u
    low = (1 - u * (1 / 2)) + v * (1 / 24 - u * (1 / 720))
    middle = (1 / 40320 - u * (1 / 3628800)) + v * (1 / 479001600 - u * (1 / 87178291200))
    high = 1 / 20922789888000 - u * (1 / 6402373705728000)
    return float(low + v * v * (middle + v * v * high))


@inlined
def segment_at(segments: Records, cell: Record, mw: float) -> int:
    """The first segment that reaches up to `mw`, or else the last."""
    k, last = cell.first, cell.last - 1
    while k < last:
        middle = (k + last) >> 1
        if segments[middle].hi + BORDER_MW < mw:
            k = middle + 1
        else:
            last = middle
    return int(k)


@inlined
def _segment_cost(s: Record, mw: float) -> float:
    cost = s.c0 + (s.c1 + s.c2 * mw) * mw
    if s.ripple != 0.0:
        cost += s.ripple * arch(s.rate * (mw - s.origin))
    return float(cost)


@inlined
def rates(segments: Records, cell: Record, mw: float) -> tuple[float, float]:
    """Hourly cost without the emission charge, infinite in a zone; and hourly emission."""
    k = segment_at(segments, cell, mw)
    s = segments[k]
    cost = math.inf if mw < s.lo - BORDER_MW and k > cell.first else _segment_cost(s, mw)
    while k + 1 < cell.last and segments[k + 1].lo - BORDER_MW <= mw:
        k += 1
        cost = min(cost, _segment_cost(segments[k], mw))
    emission = s.e0 + (s.e1 + s.e2 * mw) * mw
    if s.e_scale != 0.0:
        emission += s.e_scale * math.exp(s.e_rate * mw)
    return cost, emission


@compiled
def charged_cost(segments: Records, cell: Record, mw: float, emission_price: float) -> float:
    cost, emission = rates(segments, cell, mw)
    return cost + emission_price * emission


@compiled
def corners(segments: Records, cell: Record, mw: float) -> tuple[float, float]:
    """The next valve point, border, zone edge or limit below `mw`, and the next above."""
    under, over = mw - DUST_MW, mw + DUST_MW
    k = segment_at(segments, cell, under)
    s = segments[k]
    below = s.lo
    if s.lo > under:
        below = segments[max(k - 1, cell.first)].hi if k > cell.first else s.lo
    elif s.ripple != 0.0:
        below = max(s.lo, s.origin + np.floor(s.rate * (under - s.origin)) / s.rate)
    s = segments[segment_at(segments, cell, over)]
    above = s.hi
    if s.lo > over:
        above = s.lo
    elif s.ripple != 0.0:
        above = min(s.hi, s.origin + np.ceil(s.rate * (over - s.origin)) / s.rate)
    return max(below, cell.lo), min(above, cell.hi)


@compiled
def between_corners(segments: Records, cell: Record, mw: float) -> bool:
    s = segments[segment_at(segments, cell, mw)]
    if mw < max(s.lo, cell.lo) + DUST_MW or mw > min(s.hi, cell.hi) - DUST_MW:
        return False
    phase = s.rate * (mw - s.origin)
    return bool(s.ripple == 0.0 or abs(phase - np.rint(phase)) > DUST_MW * s.rate)


@compiled
def nearest_allowed(segments: Records, cell: Record, mw: float, lo: float, hi: float) -> float:
    """The power nearest to `mw` from `lo` to `hi` that is in no zone; NaN if there is none."""
    if lo > hi + DUST_MW:
        return math.nan
    mw = min(max(mw, lo, cell.lo), hi, cell.hi)
    k = segment_at(segments, cell, mw)
    above = segments[k].lo
    if above - BORDER_MW <= mw or k == cell.first:
        return mw
    below = segments[k - 1].hi
    if below >= lo - DUST_MW and (mw - below <= above - mw or above > hi + DUST_MW):
        return float(below)
    return float(above) if above <= hi + DUST_MW else math.nan
