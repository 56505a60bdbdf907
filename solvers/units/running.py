"""A unit that runs in every period for which it has an order, within its ramps."""

import math
from typing import Any, Self

import numpy as np

from gridclear.market.case import Case, Flags, Floats, Ints
from gridclear.solvers.model.envelope import lowest
from gridclear.solvers.model.jit import Kernel, compiled, kernel
from gridclear.solvers.model.kind import Kind
from gridclear.solvers.model.packer import Packer
from gridclear.solvers.model.paths import (
    POWER,
    Market,
    example_market,
    priced,
    with_enough_rows,
)
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.ramps import narrow_to_ramps, write_ramps
from gridclear.solvers.model.runs import extend, follows, record_run, trace
from gridclear.solvers.model.sketch import Sketch

# Two paths this near each other are one, even where a ramp leaves no room.
_SAME_PATH_MW = 1e-8


class Running(Kind):
    @classmethod
    def pack(cls, case: Case, packer: Packer) -> Self | None:
        units = case.units
        if case.commitment.decided.all():
            return None
        columns, cells, rows = packer.add_ordered(case, np.flatnonzero(~case.commitment.decided))
        on, selling = case.book.order_at[rows].T >= 0, rows < units.generators
        rise = units.ramp_up_mw_per_hour[rows] * case.period_hours
        fall = units.ramp_down_mw_per_hour[rows] * case.period_hours
        initial_mw = np.where(selling, 1.0, -1.0) * units.initial_mw[rows]
        linked = on & np.vstack([~np.isnan(initial_mw), on[:-1]])
        up = np.where(linked, np.where(selling, rise, fall), np.inf)
        down = np.where(linked, np.where(selling, fall, rise), np.inf)
        reach = np.where((cells["reserve_limit"] > 0) & case.reserve_within_ramp, up, np.inf)
        narrow_to_ramps(cells, initial_mw, up, down, reach)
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
        # Where a ramp limits the reserve, so it does in the steps near by.
        most_mw = np.minimum(cells["top"], cells["hi"] + cells["reserve_limit"])
        free_mw = (
            np.minimum(free_mw, (cells["reach"] + mw - step - most_mw).clip(_SAME_PATH_MW))
            if problem.looks_back
            else free_mw
        )
        away_mw = np.abs(paths[POWER][:, self.units] - mw)
        near = np.maximum(away_mw, np.roll(away_mw, 1, axis=0)) <= free_mw
        return np.asarray(near | super().rejoins(problem, reference, paths))


@compiled
def _ramped_path(market: Market, i: int, rows: Floats, ends: Ints, mw: Floats) -> float:
    """Returns the least net cost; infinity if there is no path, NaN if `rows` is too short."""
    last, ends[0] = len(mw) - 1, 0
    ends[1] = priced(market, 0, i, market.cells[0, i].top, market.reserve_prices[0], rows, 0)
    for t in range(1, last + 1):
        if not extend(market, t, i, market.cells[t, i].top, rows, ends):
            return math.nan
        if ends[t + 1] == ends[t]:
            return math.inf
    trace(market, i, (0, last), market.cells[last, i].top, rows, ends, mw)
    return lowest(rows, (ends[last], ends[last + 1]), -math.inf, math.inf)[0]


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
        total, keeps_ramps, top_mw = 0.0, True, math.inf
        for t in range(len(mw)):
            top_mw = market.cells[t, i].top
            end = priced(market, t, i, top_mw, market.reserve_prices[t], rows, 0)
            least, mw[t] = lowest(rows, (0, end), -math.inf, math.inf)
            total += least
            if t > 0:
                keeps_ramps &= follows(market, t, i, mw[t - 1], mw[t], top_mw)
        if market.ramped and not keeps_ramps:
            ramped_total = _ramped_path(market, i, rows, ends, mw)
            if math.isnan(ramped_total):
                return -1
            work += ends[len(mw)] if ramped_total < math.inf else 0
            # With no path at all, the one that ignores the ramps still gives a floor.
            total = ramped_total if ramped_total < math.inf else total
        floors[i] = total
        record_run(market, i, (0, len(mw) - 1), (market.cells[0, i].top, top_mw), mw, paths)
    return work
