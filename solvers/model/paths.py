"""One unit's problem at given prices, as every kind's dynamic program sees it.

A cell's cost is a run of quadratic pieces that lie below the true one. Every rounding errs toward
more freedom for the unit, so that the value of its best path is a true floor.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.model.envelope import append, value
from gridclear.solvers.model.jit import compiled
from gridclear.solvers.model.problem import CELL
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.tolerances import BORDER_MW, DUST_MW, EXACT_MW, ROUNDING

# Under-estimates of hourly cost (with the emission charge) and of emission, from `lo` to `hi`.
PIECE = np.dtype([(name, np.float64) for name in ("lo", "hi", "c0", "c1", "c2", "e0", "e1", "e2")])
# The tables of a set of paths, each by period and unit.
POWER, COST, EMISSION, HELD, ON = range(5)
TABLES = 5
_FIRST_ROWS = 50_000
# Makes a piece that holds a power win over one that only comes near it.
_COST_A_MW_OFF = 1e9


class Market(NamedTuple):
    """A cell at power p pays `linear·p + quadratic·p²` on top of its cost, less its reserve."""

    pieces: Records
    cells: Records  # `first` and `last` count pieces
    linear: Floats
    quadratic: Floats
    reserve_prices: Floats
    emission_prices: Floats
    ramped: bool  # without ramps the floor is lower, but much quicker to find


def example_market() -> Market:
    table, row = np.zeros((1, 1)), np.zeros(1)
    return Market(np.zeros(1, PIECE), np.zeros((1, 1), CELL), table, table, row, row, True)


def with_enough_rows(market: Market, solve: Callable[[Floats], int]) -> int:
    """Calls `solve` with a work array for functions, a longer one as long as it returns -1."""
    size = _FIRST_ROWS + 2 * int((market.cells["last"] - market.cells["first"]).max())
    while (work := solve(np.empty((size, 5)))) < 0:
        size *= 4
    return work


@compiled
def priced(
    market: Market, t: int, i: int, top_mw: float, reserve_price: float, rows: Floats, start: int
) -> int:
    """Writes a cell's net cost as a function, with reserve up to `top_mw`. Returns its end."""
    cell, weight, end, edge = market.cells[t, i], market.emission_prices[t], start, -math.inf
    reserve_price = reserve_price if cell.reserve_limit > 0 else 0.0
    most_mw, bend_mw = min(cell.hi, top_mw), top_mw - cell.reserve_limit
    if most_mw < cell.lo - DUST_MW:
        return start
    for k in range(cell.first, cell.last):
        s = market.pieces[k]
        if s.lo > most_mw + DUST_MW or s.hi < cell.lo - DUST_MW:
            continue
        lo, hi = min(max(cell.lo, s.lo), s.hi), max(min(most_mw, s.hi), s.lo)
        c0, c1 = s.c0 + weight * s.e0, s.c1 + weight * s.e1 + market.linear[t, i]
        c2 = s.c2 + weight * s.e2 + market.quadratic[t, i]
        # A single point becomes a sliver, which the slack on the ramps makes up for.
        lo = max(lo, edge)
        edge = max(hi, lo + BORDER_MW + ROUNDING * abs(lo))
        if reserve_price != 0:
            split = min(max(bend_mw, lo), edge)
            if split > lo:
                whole = (c0 - reserve_price * cell.reserve_limit, c1, c2)
                end = append(rows, start, end, lo, split, whole)
            lo, c0, c1 = split, c0 - reserve_price * top_mw, c1 + reserve_price
        end = append(rows, start, end, lo, edge, (c0, c1, c2))
    return end


@compiled
def record(market: Market, t: int, i: int, mw: float, top_mw: float, paths: Floats) -> None:
    """Notes the piece's own cost and emission at the power nearest to `mw`."""
    cell, best = market.cells[t, i], math.inf
    for k in range(cell.first, cell.last):
        s = market.pieces[k]
        if s.lo - DUST_MW <= mw <= s.hi + DUST_MW:
            at = min(max(mw, s.lo), s.hi)
            if at - s.lo < EXACT_MW or s.hi - at < EXACT_MW:
                at = s.lo if at - s.lo < s.hi - at else s.hi
            cost, emission = value((s.c0, s.c1, s.c2), at), value((s.e0, s.e1, s.e2), at)
            off = _COST_A_MW_OFF * max(abs(at - mw) - EXACT_MW, 0.0)
            if cost + market.emission_prices[t] * emission + off < best:
                best = cost + market.emission_prices[t] * emission + off
                paths[POWER, t, i], paths[COST, t, i], paths[EMISSION, t, i] = at, cost, emission
                paths[HELD, t, i], paths[ON, t, i] = (
                    min(max(top_mw - at, 0.0), cell.reserve_limit),
                    1.0,
                )
