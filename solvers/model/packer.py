"""Collects the units of a problem, as each kind adds its own."""

import numpy as np

from gridclear.market.audit.valuation import reserve_limits_mw
from gridclear.market.case import Case, Flags, Floats, Ints
from gridclear.solvers.model.arrays import UNIT, UNIT_PERIOD
from gridclear.solvers.model.grid import Grid
from gridclear.solvers.model.segments import SEGMENT, Records, cut_segments


class Packer:
    """Orders keep their numbers from the case. The one after them, `off`, is 0 MW at no cost."""

    def __init__(self, case: Case) -> None:
        segments, order_start = cut_segments(case)
        self.segments = np.concatenate([segments, np.zeros(1, SEGMENT)])
        self.order_start: Ints = np.append(order_start, len(self.segments))
        self.grid = Grid(case)
        self.off = len(case.book.unit)
        self.ids: list[str] = []
        self.order_at: list[Ints] = []
        self.unit_periods: list[Records] = []
        self.units: list[Records] = []

    def add_orders(self, lo: Floats, hi: Floats, price: Floats) -> Ints:
        """An order for each unit-period, from blocks shaped (period, unit, block) that rise in
        power.

        Its cost is 0 at 0 MW. Blocks without width are left out, unless there is no other.
        """
        kept = hi > lo
        kept[..., 0] |= ~kept.any(axis=-1)
        blocks = np.zeros(int(kept.sum()), SEGMENT)
        blocks["lo"] = blocks["block_lo"] = lo[kept]
        blocks["hi"] = blocks["block_hi"] = hi[kept]
        blocks["c1"] = price[kept]
        counts = kept.sum(axis=-1)
        orders = len(self.order_start) - 1 + np.arange(counts.size).reshape(counts.shape)
        self.order_start = np.append(self.order_start, len(self.segments) + counts.cumsum())
        self.segments = np.concatenate([self.segments, blocks])
        return orders

    def add_units(self, ids: list[str], order_at: Ints) -> tuple[slice, Records, Records]:
        """Their columns, and their `UNIT_PERIOD` and `UNIT` records for the kind to fill in."""
        limits = np.zeros(order_at.shape, UNIT_PERIOD)
        limits["first"] = self.order_start[order_at]
        limits["last"] = self.order_start[order_at + 1]
        limits["lo"] = self.segments["lo"][limits["first"]]
        limits["hi"] = self.segments["hi"][limits["last"] - 1]
        limits["up"] = limits["down"] = limits["capacity"] = limits["reserve_ramp"] = np.inf
        units = np.zeros(len(ids), UNIT)
        units["account"] = units["from_bus"] = units["meter"] = -1
        columns = slice(len(self.ids), len(self.ids) + len(ids))
        self.ids += ids
        self.order_at.append(order_at)
        self.unit_periods.append(limits)
        self.units.append(units)
        return columns, limits, units

    def add_ordered(self, case: Case, rows: Ints) -> tuple[slice, Records, Ints]:
        """Adds generators or customers sorted by id. Also returns their rows in that order."""
        units = case.units
        rows = np.array(sorted(rows.tolist(), key=units.ids.__getitem__), dtype=np.int64)
        order_at = case.book.order_at[rows].T
        ids = [units.ids[row] for row in rows.tolist()]
        columns, limits, records = self.add_units(ids, np.where(order_at >= 0, order_at, self.off))
        records["account"] = rows
        records["buyer"] = rows >= units.generators
        records["bus"] = self.grid.place[units.bus[rows]]
        if case.reserve_mw.any() or case.reserves.product_ids:
            limits["reserve_limit"] = np.where(order_at >= 0, reserve_limits_mw(case)[rows].T, 0.0)
            capacity_mw = np.append(case.book.max_mw, 0.0)[order_at]
            limits["capacity"] = np.where(limits["reserve_limit"] > 0, capacity_mw, np.inf)
        return columns, limits, rows

    def turn_off(self, chosen: Flags) -> None:
        """Gives some unit-periods of the units last added the order `off`."""
        limits = self.unit_periods[-1]
        self.order_at[-1][chosen] = self.off
        limits["first"][chosen], limits["last"][chosen] = self.order_start[self.off : self.off + 2]
        limits["lo"][chosen] = limits["hi"][chosen] = limits["reserve_limit"][chosen] = 0.0
        limits["capacity"][chosen] = np.inf
