"""A unit that runs in every period for which it has an order, within its ramps.

Its best path is a dynamic program over piecewise-quadratic functions of power, with no grid:

    best(t, p) = cost(t, p) + min { best(t − 1, q) : −down ≤ p − q ≤ up }.
"""

import math
from typing import Any, Self

import numpy as np

from gridclear.market.case import Case, Flags, Floats, Ints
from gridclear.solvers.model.envelope import add, lowest, room, spread
from gridclear.solvers.model.jit import Kernel, compiled, inlined, kernel
from gridclear.solvers.model.kind import Kind
from gridclear.solvers.model.packer import Packer
from gridclear.solvers.model.paths import (
    POWER,
    Market,
    example_market,
    priced,
    record,
    with_enough_rows,
)
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.ramps import narrow_to_ramps, write_ramps
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.sketch import Sketch
from gridclear.solvers.model.tolerances import EXACT_MW, ROUNDING

# Ramps are widened by this, so that a single allowed point is still met by its neighbours.
_RAMP_SLACK_MW = 2 * EXACT_MW
# Two paths this near each other are one, even where a ramp leaves no room.
_SAME_PATH_MW = 1e-8
_TRACE_MW = 1e-11  # what tracing a path back may lose to rounding


class Running(Kind):
    @classmethod
    def pack(cls, case: Case, packer: Packer) -> Self | None:
        units = case.units
        if not units.ids:
            return None
        columns, cells, rows = packer.add_ordered(case, np.arange(len(units.ids)))
        on, selling = case.book.order_at[rows].T >= 0, rows < units.generators
        rise = units.ramp_up_mw_per_hour[rows] * case.period_hours
        fall = units.ramp_down_mw_per_hour[rows] * case.period_hours
        initial_mw = np.where(selling, 1.0, -1.0) * units.initial_mw[rows]
        linked = on & np.vstack([~np.isnan(initial_mw), on[:-1]])
        up = np.where(linked, np.where(selling, rise, fall), np.inf)
        down = np.where(linked, np.where(selling, fall, rise), np.inf)
        narrow_to_ramps(cells, initial_mw, up, down)
        return cls(columns)

    def write_rows(self, sketch: Sketch) -> None:
        write_ramps(sketch, self.units)

    def miss_mw(self, problem: Problem, mw: Floats) -> float:
        step, cells = np.diff(mw[:, self.units], axis=0), problem.cells[1:, self.units]
        return float(np.maximum(step - cells["up"], -step - cells["down"]).max(initial=0.0))

    def best_paths(self, market: Market, units: Ints, paths: Floats, floors: Floats) -> int:
        ends, mw = np.empty(len(market.cells) + 1, np.int64), np.empty(len(market.cells))
        return with_enough_rows(
            market, lambda rows: _best_paths(market, units, rows, ends, mw, paths, floors)
        )

    @staticmethod
    def kernels() -> tuple[Kernel, ...]:
        return (_best_paths,)

    def rejoins(self, problem: Problem, reference: Floats, paths: Floats) -> Flags:
        cells, mw = problem.cells[:, self.units], reference[POWER][:, self.units]
        step = np.diff(mw, axis=0, prepend=mw[:1])
        # This near the reference, a cell keeps its ramp to any neighbour that is as near.
        free_mw = (np.minimum(cells["up"] - step, cells["down"] + step) / 2).clip(_SAME_PATH_MW)
        away_mw = np.abs(paths[POWER][:, self.units] - mw)
        return np.asarray(np.maximum(away_mw, np.roll(away_mw, 1, axis=0)) <= free_mw)


@inlined
def _ramps(cells: Records, t: int, i: int) -> tuple[float, float]:
    cell, before = cells[t, i], cells[t - 1, i]
    slack_mw = _RAMP_SLACK_MW + 5 * ROUNDING * max(abs(cell.lo), abs(cell.hi))
    up_mw = min(cell.up, max(cell.hi - before.lo, 0.0) + 1) + slack_mw
    return up_mw, min(cell.down, max(before.hi - cell.lo, 0.0) + 1) + slack_mw


@compiled
def _ramped_path(market: Market, i: int, rows: Floats, ends: Ints, mw: Floats) -> float:
    """Returns the least net cost; infinity if there is no path, NaN if `rows` is too short."""
    periods, ends[0] = len(mw), 0
    ends[1] = priced(market, 0, i, market.cells[0, i].top, rows, 0)
    for t in range(1, periods):
        before, cell = (ends[t - 1], ends[t]), market.cells[t, i]
        # The sum goes right after the last one, and what it is made from further on.
        own = ends[t] + room(before[1] - before[0]) + cell.last - cell.first + 1
        if 2 * own - ends[t] > len(rows):
            return math.nan
        own_end = priced(market, t, i, cell.top, rows, own)
        up_mw, down_mw = _ramps(market.cells, t, i)
        reached = spread(rows, before, up_mw, down_mw, own_end)
        ends[t + 1] = add(rows, reached, (own, own_end), ends[t])
        if ends[t + 1] == ends[t]:
            return math.inf
    total, mw[-1] = lowest(rows, (ends[periods - 1], ends[periods]), -math.inf, math.inf)
    for t in range(periods - 1, 0, -1):
        up_mw, down_mw = _ramps(market.cells, t, i)
        lo, hi = mw[t] - up_mw, mw[t] + down_mw
        rounding_mw = _TRACE_MW + ROUNDING * (abs(lo) + abs(hi))
        mw[t - 1] = lowest(rows, (ends[t - 1], ends[t]), lo - rounding_mw, hi + rounding_mw)[1]
    return total


def _example() -> tuple[Any, ...]:
    row, counts = np.zeros(1), np.zeros(1, np.int64)
    return example_market(), counts, row[None], counts, row, row[None, None], row


@kernel(_example)
def _best_paths(
    market: Market, units: Ints, rows: Floats, ends: Ints, mw: Floats, paths: Floats, floors: Floats
) -> int:
    """Returns how many pieces its dynamic programs made, or -1 if `rows` is too short."""
    work = 0
    for i in units:
        total, keeps_ramps = 0.0, True
        for t in range(len(mw)):
            end = priced(market, t, i, market.cells[t, i].top, rows, 0)
            least, mw[t] = lowest(rows, (0, end), -math.inf, math.inf)
            total += least
            if t > 0:
                up_mw, down_mw = _ramps(market.cells, t, i)
                keeps_ramps &= -down_mw <= mw[t] - mw[t - 1] <= up_mw
        if market.ramped and not keeps_ramps:
            ramped_total = _ramped_path(market, i, rows, ends, mw)
            if math.isnan(ramped_total):
                return -1
            work += ends[len(mw)] if ramped_total < math.inf else 0
            # With no path at all, the one that ignores the ramps still gives a floor.
            total = ramped_total if ramped_total < math.inf else total
        floors[i] = total
        for t in range(len(mw)):
            record(market, t, i, mw[t], market.cells[t, i].top, paths)
    return work
