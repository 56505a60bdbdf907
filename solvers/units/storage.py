"""A storage unit: it charges or discharges, never both, and its state of charge keeps its limits.

The state of charge (`soc`) counts from the initial one, in MW for one period. At power p it falls
by p / discharge efficiency if p > 0, and rises by −p · charge efficiency if p < 0. The pricing
problem is a dynamic program over piecewise-linear functions of it:

    best(t, soc) = min over both directions  { cost(t, p) + best(t − 1, soc before p) }.

Source for the model: "PowerModels' Storage Component", in the manual of PowerModels.jl.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gridclear.market.case import Case, Floats, Ints
from gridclear.solvers.model.arrays import Arrays
from gridclear.solvers.model.builder import ModelBuilder
from gridclear.solvers.model.grid import by_id
from gridclear.solvers.model.kind import Kind
from gridclear.solvers.model.packer import Packer
from gridclear.solvers.model.piecewise import (
    add_line,
    append,
    lower_envelope,
    lowest,
    max_rows,
    min_over_ramp,
)
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.subproblem import (
    COST,
    ON,
    POWER,
    PricingProblem,
    example_pricing_problem,
    with_enough_rows,
)
from gridclear.solvers.model.tolerances import EXACT_MW, ROUNDING, ZERO_MW
from gridclear.solvers.run.jit import Kernel, compiled, inlined, kernel
from gridclear.v1.result_pb2 import CAUSE_STORAGE, Obstacle

# `charging` and `discharging` are how far the state of charge moves for each MW.
STORAGE = np.dtype(
    [("unit", np.int64)]
    + [(name, np.float64) for name in ("lo", "hi", "final", "charging", "discharging")]
)
_TIE_PRIORITY = 6.0  # in a tie it moves after every order, and before any load is shed


@dataclass(frozen=True, eq=False)
class Storage(Kind):
    storages: Records
    feature = "storage"
    cause = CAUSE_STORAGE
    complementary = stateful = True

    @classmethod
    def pack(cls, case: Case, packer: Packer) -> Self | None:
        given = case.stores
        rows = by_id(case.stores.ids)
        if not len(rows):
            return None
        storages = np.zeros(len(rows), STORAGE)
        final_mwh = np.maximum(given.final_mwh, given.min_mwh)
        for name, mwh in (("lo", given.min_mwh), ("hi", given.capacity_mwh), ("final", final_mwh)):
            storages[name] = (mwh - given.initial_mwh)[rows] / case.period_hours
        storages["charging"] = given.charge_efficiency[rows]
        storages["discharging"] = 1 / given.discharge_efficiency[rows]
        span = storages["hi"] - storages["lo"]
        charge_mw = np.minimum(given.charge_mw[rows].T, span / storages["charging"])
        discharge_mw = np.minimum(given.discharge_mw[rows].T, span / storages["discharging"])
        ends = np.stack([-charge_mw, 0 * charge_mw, discharge_mw], axis=-1)
        prices = np.stack([given.charge_price[rows].T, given.discharge_price[rows].T], axis=-1)
        order_at = packer.add_orders(ends[..., :2], ends[..., 1:], prices)
        columns, _, units = packer.add_units([given.ids[k] for k in rows], order_at)
        units["account"] = len(case.units.ids) + rows
        units["bus"] = packer.grid.place[given.bus[rows]]
        units["tie_priority"] = _TIE_PRIORITY
        storages["unit"] = np.arange(columns.start, columns.stop)
        return cls(columns, storages)

    def _drain(self, mw: Floats) -> Floats:
        return np.asarray(
            mw * np.where(mw > 0, self.storages["discharging"], self.storages["charging"])
        )

    def least_soc(self, periods: int) -> Floats:
        return np.vstack([np.tile(self.storages["lo"], (periods - 1, 1)), self.storages["final"]])

    def soc(self, mw: Floats) -> Floats:
        """At the end of each period, by own unit."""
        return np.asarray(-self._drain(mw[:, self.units]).cumsum(axis=0))

    def violation_mw(self, problem: Arrays, mw: Floats) -> float:
        soc = self.soc(mw)
        return float(np.maximum(self.least_soc(len(mw)) - soc, soc - self.storages["hi"]).max())

    def obstacles(self, problem: Arrays) -> Iterator[Obstacle]:
        reached = -self._drain(problem.lo[:, self.units]).sum(axis=0)
        short_mw = (self.storages["final"] - reached) / self.storages["charging"]
        for k in np.flatnonzero(short_mw > ZERO_MW):
            unit = problem.ids[self.storages["unit"][k]]
            t = problem.shape[0]
            short_mwh = (self.storages["final"] - reached)[k] * problem.hours
            text = f"period {t}: charging all it can, {unit} ends {short_mwh:.6g} MWh"
            text += " below its final_mwh"
            yield Obstacle(
                cause=CAUSE_STORAGE, period=t, units=[unit], shortfall_mw=short_mw[k], message=text
            )

    def write_rows(self, builder: ModelBuilder) -> None:
        lo_mw, hi_mw = builder.lo_mw[:, self.units], builder.hi_mw[:, self.units]
        own, piece = builder.pieces_of(self.units)
        discharging = builder.pieces.segments["hi"][piece] > 0
        storages = self.storages[own[1]]
        drain = np.where(discharging, storages["discharging"], storages["charging"])
        soc = builder.add_columns(0.0, self.least_soc(len(lo_mw)), self.storages["hi"])
        builder.soc_columns[builder.unit_periods_of(self.units)] = soc
        drained = self._drain(builder.base_mw[:, self.units])
        rows = builder.add_rows(-drained, -drained)
        builder.put(rows, soc, 1.0)
        builder.put(rows[1:], soc[:-1], -1.0)
        builder.put(rows[own], piece, drain)

        # Where it can do both, each alone must fit the state of charge, and they share the period.
        both = (lo_mw < 0) & (hi_mw > 0)
        chosen = both[own]
        place = both.cumsum().reshape(both.shape) - 1
        piece = piece[chosen]
        discharging = discharging[chosen]
        drain = drain[chosen]
        at = place[own][chosen]
        t, k = np.nonzero(both)
        charge_mw = -lo_mw[both]
        discharge_mw = hi_mw[both]
        fits = builder.add_rows(np.tile(self.storages["lo"][k], (2, 1)), self.storages["hi"][k])
        builder.put(fits[:, t > 0], soc[t - 1, k][t > 0], 1.0)
        builder.put(fits[discharging.astype(int), at], piece, -drain)
        if builder.discrete:
            discharges = builder.add_columns(np.zeros(len(t)), 0.0, 1.0, integer=True)
            directions = builder.add_rows(-np.inf, [charge_mw, 0 * charge_mw])
            builder.put(directions, discharges, [charge_mw, -discharge_mw])
            builder.put(
                directions[discharging.astype(int), at], piece, np.where(discharging, 1.0, -1.0)
            )
        else:
            least_mw = np.minimum(charge_mw, discharge_mw)
            convex_hull = builder.add_rows(-np.inf, least_mw)
            builder.put(
                convex_hull[at],
                piece,
                least_mw[at] / np.where(discharging, discharge_mw[at], -charge_mw[at]),
            )

    def solve_pricing(
        self, pricing: PricingProblem, units: Ints, paths: Floats, lower_bounds: Floats
    ) -> int:
        storages = self.storages[np.searchsorted(self.storages["unit"], units)]
        ends = np.empty(len(pricing.unit_periods) + 2, np.int64)
        return with_enough_rows(
            pricing, lambda rows: _solve_pricing(pricing, storages, rows, ends, paths, lower_bounds)
        )

    @staticmethod
    def kernels() -> tuple[Kernel, ...]:
        return (_solve_pricing,)


@inlined
def _direction(
    pricing: PricingProblem, storage: Any, t: int, discharging: bool
) -> tuple[float, float, float]:
    """How far the state of charge can rise and fall in one direction, and the cost of its rise."""
    limits = pricing.unit_periods[t, storage.unit]
    price = (
        pricing.pieces[limits.last - 1 if discharging else limits.first].c1
        + pricing.linear[t, storage.unit]
    )
    slack = EXACT_MW + ROUNDING * (storage.hi - storage.lo)
    if discharging:
        return slack, limits.hi * storage.discharging + slack, -price / storage.discharging
    return -limits.lo * storage.charging + slack, slack, -price / storage.charging


@compiled
def _reached(
    pricing: PricingProblem,
    storage: Any,
    t: int,
    discharging: bool,
    rows: Floats,
    f: Any,
    start: int,
) -> Any:
    rise, fall, cost = _direction(pricing, storage, t, discharging)
    flat = add_line(rows, f, -math.inf, math.inf, 0.0, -cost, start)
    g = min_over_ramp(rows, (start, flat), rise, fall, flat)
    return g[1], add_line(rows, g, storage.lo - EXACT_MW, storage.hi + EXACT_MW, 0.0, cost, g[1])


def _example() -> tuple[Any, ...]:
    row = np.zeros(1)
    return (
        example_pricing_problem(),
        np.zeros(1, STORAGE),
        row[None],
        np.zeros(1, np.int64),
        row[None, None],
        row,
    )


@kernel(_example)
def _solve_pricing(
    pricing: PricingProblem,
    storages: Records,
    rows: Floats,
    ends: Ints,
    paths: Floats,
    lower_bounds: Floats,
) -> int:
    """Returns how many pieces it made, or -1 if `rows` is too short."""
    periods = len(pricing.unit_periods)
    work = 0
    for storage in storages:
        ends[0] = 0
        ends[1] = append(rows, 0, 0, -EXACT_MW, EXACT_MW, (0.0, 0.0, 0.0))
        for t in range(periods):
            before = ends[t], ends[t + 1]
            most = max_rows(ends[t + 1] - ends[t])
            if ends[t + 1] + 4 * most > len(rows):
                return -1
            charged = _reached(pricing, storage, t, False, rows, before, ends[t + 1] + most)
            discharged = _reached(pricing, storage, t, True, rows, before, charged[1])
            ends[t + 2] = lower_envelope(rows, charged, discharged, ends[t + 1])
        last = ends[periods], ends[periods + 1]
        free = ends[periods + 1]
        lower_bounds[storage.unit], soc = lowest(
            rows, last, storage.final - ZERO_MW * (rows[free - 1, 1] < storage.final), math.inf
        )
        for t in range(periods - 1, -1, -1):
            best = math.inf
            best_mw = 0.0
            best_before = soc
            for discharging in (False, True):
                rise, fall, cost = _direction(pricing, storage, t, discharging)
                end = add_line(
                    rows, (ends[t], ends[t + 1]), -math.inf, math.inf, cost * soc, -cost, free
                )
                least, at = lowest(rows, (free, end), soc - rise - EXACT_MW, soc + fall + EXACT_MW)
                if least < best:
                    moved = (
                        max(at - soc, 0.0) / storage.discharging
                        if discharging
                        else min(at - soc, 0.0) / storage.charging
                    )
                    best = least
                    best_mw = moved
                    best_before = at
            limits = pricing.unit_periods[t, storage.unit]
            soc = best_before
            mw = min(max(best_mw, limits.lo), limits.hi) if abs(best_mw) > ZERO_MW else 0.0
            price = pricing.pieces[limits.last - 1 if mw > 0 else limits.first].c1
            paths[POWER, t, storage.unit] = mw
            paths[COST, t, storage.unit] = price * mw
            paths[ON, t, storage.unit] = 1.0
        work += free
    return work
