"""Each unit's best path through time at given prices, exactly, for costs in quadratic pieces.

Every rounding errs toward more freedom for the unit, so that the value is a true floor.
"""

import math
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Floats, Ints
from gridclear.solvers.kernels.curves import NEAR_MW
from gridclear.solvers.kernels.envelope import (
    HI,
    LO,
    Quadratic,
    Span,
    append,
    formula,
    minimum,
    room,
    spread,
    value,
)
from gridclear.solvers.kernels.jit import compiled, inlined, kernel
from gridclear.solvers.segments import Records

# Under-estimates of hourly cost (with the emission charge) and of emission, from `lo` to `hi`.
PIECE = np.dtype([(name, np.float64) for name in ("lo", "hi", "c0", "c1", "c2", "e0", "e1", "e2")])
POWER, COST, EMISSION = range(3)
_RAMP_SLACK_MW = 2e-9


class Market(NamedTuple):
    """A cell at power p pays `linear·p + quadratic·p²` on top of its cost, less its reserve."""

    pieces: Records
    cells: Records  # `first` and `last` count pieces
    linear: Floats
    quadratic: Floats
    reserve_prices: Floats
    cap_price: float


@compiled
def _priced(market: Market, t: int, i: int, rows: Floats, start: int) -> int:
    """Writes a cell's net cost as a function, and returns its end."""
    cell, weight, end, edge = market.cells[t, i], market.cap_price, start, -math.inf
    reserve_price = market.reserve_prices[t]
    for k in range(cell.first, cell.last):
        s = market.pieces[k]
        if s.lo > cell.hi + NEAR_MW or s.hi < cell.lo - NEAR_MW:
            continue
        lo, hi = min(max(cell.lo, s.lo), s.hi), max(min(cell.hi, s.hi), s.lo)
        c0, c1 = s.c0 + weight * s.e0, s.c1 + weight * s.e1 + market.linear[t, i]
        if reserve_price != 0 and cell.top - (lo + hi) / 2 < cell.reserve_limit:
            c0, c1 = c0 - reserve_price * cell.top, c1 + reserve_price
        elif reserve_price != 0:
            c0 -= reserve_price * cell.reserve_limit
        # A single point becomes a sliver, which the slack on the ramps makes up for.
        lo = max(lo, edge)
        edge = max(hi, lo + 1e-10 + 1e-15 * abs(lo))
        end = append(
            rows, start, end, lo, edge, (c0, c1, s.c2 + weight * s.e2 + market.quadratic[t, i])
        )
    return end


@compiled
def _lowest(rows: Floats, f: Span, lo: float, hi: float) -> tuple[float, float]:
    best, best_mw = math.inf, math.nan
    for k in range(f[0], f[1]):
        if rows[k, HI] >= lo and rows[k, LO] <= hi:
            least, mw = minimum(formula(rows, k), max(rows[k, LO], lo), min(rows[k, HI], hi))
            if least < best:
                best, best_mw = least, mw
    return best, best_mw


@inlined
def _plus(f: Quadratic, g: Quadratic) -> Quadratic:
    return f[0] + g[0], f[1] + g[1], f[2] + g[2]


@compiled
def _add(rows: Floats, a: Span, b: Span, start: int) -> int:
    i, j, end = a[0], b[0], start
    while i < a[1] and j < b[1]:
        lo, hi = max(rows[i, LO], rows[j, LO]), min(rows[i, HI], rows[j, HI])
        end = append(rows, start, end, lo, hi, _plus(formula(rows, i), formula(rows, j)))
        i, j = i + (rows[i, HI] <= hi), j + (rows[j, HI] <= hi)
    return end


@inlined
def _ramps(cells: Records, t: int, i: int) -> tuple[float, float]:
    cell, before = cells[t, i], cells[t - 1, i]
    slack_mw = _RAMP_SLACK_MW + 2e-14 * max(abs(cell.lo), abs(cell.hi))
    up_mw = min(cell.up, max(cell.hi - before.lo, 0.0) + 1) + slack_mw
    return up_mw, min(cell.down, max(before.hi - cell.lo, 0.0) + 1) + slack_mw


@compiled
def _ramped_path(market: Market, i: int, rows: Floats, ends: Ints, mw: Floats) -> float:
    """Returns the least net cost; infinity if there is no path, NaN if `rows` is too short."""
    periods, ends[0] = len(mw), 0
    ends[1] = _priced(market, 0, i, rows, 0)
    for t in range(1, periods):
        before, cell = (ends[t - 1], ends[t]), market.cells[t, i]
        # The sum goes right after the last one, and what it is made from further on.
        own = ends[t] + room(before[1] - before[0]) + cell.last - cell.first
        if 2 * own - ends[t] > len(rows):
            return math.nan
        own_end = _priced(market, t, i, rows, own)
        up_mw, down_mw = _ramps(market.cells, t, i)
        reached = spread(rows, before, up_mw, down_mw, own_end)
        ends[t + 1] = _add(rows, reached, (own, own_end), ends[t])
        if ends[t + 1] == ends[t]:
            return math.inf
    total, mw[-1] = _lowest(rows, (ends[periods - 1], ends[periods]), -math.inf, math.inf)
    for t in range(periods - 1, 0, -1):
        up_mw, down_mw = _ramps(market.cells, t, i)
        lo, hi = mw[t] - up_mw, mw[t] + down_mw
        rounding_mw = 1e-11 + 1e-15 * (abs(lo) + abs(hi))
        mw[t - 1] = _lowest(rows, (ends[t - 1], ends[t]), lo - rounding_mw, hi + rounding_mw)[1]
    return total


@inlined
def _record(market: Market, t: int, i: int, mw: float, paths: Floats) -> None:
    """Notes the piece's own cost and emission at the power nearest to `mw`."""
    cell, best = market.cells[t, i], math.inf
    for k in range(cell.first, cell.last):
        s = market.pieces[k]
        if s.lo - NEAR_MW <= mw <= s.hi + NEAR_MW:
            at = min(max(mw, s.lo), s.hi)
            if at - s.lo < 1e-9 or s.hi - at < 1e-9:
                at = s.lo if at - s.lo < s.hi - at else s.hi
            cost, emission = value((s.c0, s.c1, s.c2), at), value((s.e0, s.e1, s.e2), at)
            if cost + market.cap_price * emission + 1e9 * max(abs(at - mw) - 1e-9, 0.0) < best:
                best = cost + market.cap_price * emission + 1e9 * max(abs(at - mw) - 1e-9, 0.0)
                paths[POWER, t, i], paths[COST, t, i], paths[EMISSION, t, i] = at, cost, emission


@kernel
def best_paths(
    market: Market,
    units: Ints,
    ramped: bool,
    rows: Floats,
    ends: Ints,
    mw: Floats,
    paths: Floats,
    floors: Floats,
) -> int:
    """Fills `paths` and each unit's least net cost.

    Returns how many pieces its dynamic programs made, or -1 if `rows` is too short.
    """
    work = 0
    for i in units:
        total, keeps_ramps = 0.0, True
        for t in range(len(mw)):
            least, mw[t] = _lowest(rows, (0, _priced(market, t, i, rows, 0)), -math.inf, math.inf)
            total += least
            if t > 0:
                up_mw, down_mw = _ramps(market.cells, t, i)
                keeps_ramps &= -down_mw <= mw[t] - mw[t - 1] <= up_mw
        if ramped and not keeps_ramps:
            ramped_total = _ramped_path(market, i, rows, ends, mw)
            if math.isnan(ramped_total):
                return -1
            work += ends[len(mw)] if ramped_total < math.inf else 0
            # With no path at all, the one that ignores the ramps still gives a floor.
            total = ramped_total if ramped_total < math.inf else total
        floors[i] = total
        for t in range(len(mw)):
            _record(market, t, i, mw[t], paths)
    return work
