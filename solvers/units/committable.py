"""A committable generator: one that the market starts and stops.

Once its commitment is `fixed` it is an always-on unit. Until then its pricing problem is in
`commitment_dp.py`, and its rows in a MILP are in `three_binary.py`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gridclear.market.case import Case, Flags, Floats, Ints
from gridclear.solvers.model.arrays import Arrays
from gridclear.solvers.model.builder import ModelBuilder
from gridclear.solvers.model.on_off import OnOffKind
from gridclear.solvers.model.packer import Packer
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.subproblem import ON, TABLES, PricingProblem, with_enough_rows
from gridclear.solvers.model.tolerances import ZERO_MW
from gridclear.solvers.run.jit import Kernel
from gridclear.solvers.units import aggregation
from gridclear.solvers.units.always_on import AlwaysOn
from gridclear.solvers.units.commitment_dp import (
    BORDER_HOURS,
    OFFER,
    RULES,
    Fleet,
    Work,
    best_commitments,
    new_work,
)
from gridclear.solvers.units.ramps import narrow_to_ramps
from gridclear.solvers.units.three_binary import start_cost, write_commitment_rows
from gridclear.v1.result_pb2 import CAUSE_COMMITMENT

_WORK_PER_PERIOD = 10  # of an interval that is costed exactly, in pieces of the ramps' program


@dataclass(frozen=True, eq=False)
class Committable(OnOffKind):
    """Its `UNIT_PERIOD` records have its limits and ramps while it is on."""

    fleet: Fleet
    min_hours: Floats  # of being up and of being down, by unit, as the case gives them
    feature = "unit commitment"
    cause = CAUSE_COMMITMENT

    @classmethod
    def pack(cls, case: Case, packer: Packer) -> Self | None:
        given = case.commitment
        units = case.units
        book = case.book
        hours = case.period_hours
        if not given.decided.any():
            return None
        columns, limits, rows = packer.add_ordered(case, np.flatnonzero(given.decided))
        order_at = book.order_at[rows].T
        offers = np.zeros(order_at.shape, OFFER)
        offers["offered"] = order_at >= 0
        offers["must"] = np.append(book.must_run, False)[order_at]
        offers["may"] = offers["offered"] & (limits["first"] < limits["last"])
        packer.turn_off(~offers["may"])
        offers["first"] = book.startup_start[order_at]
        offers["last"] = book.startup_start[order_at + 1]
        offers["last"] *= offers["offered"]
        offers["stop_cost"] = np.append(book.shutdown_cost, 0.0)[order_at] / hours
        limits["up"] = units.ramp_up_mw_per_hour[rows] * hours
        limits["down"] = units.ramp_down_mw_per_hour[rows] * hours
        if case.reserve_within_ramp:
            limits["reserve_ramp"] = np.where(limits["reserve_limit"] > 0, limits["up"], np.inf)

        def periods(length_hours: Floats) -> Floats:
            return np.clip(np.ceil((length_hours - BORDER_HOURS) / hours), 0, case.periods + 1)

        rules = np.zeros(len(rows), RULES)
        was_on = given.initially_on[rows]
        up_hours, down_hours = given.min_up_hours[rows], given.min_down_hours[rows]
        rules["unit"] = np.arange(columns.start, columns.stop)
        rules["was_on"] = was_on
        rules["count"] = 1
        rules["min_up"], rules["min_down"] = periods(up_hours).clip(1), periods(down_hours).clip(1)
        rules["rest"] = periods(down_hours)
        rules["initial_lock"] = periods(
            np.where(was_on, up_hours, down_hours) - given.initial_hours[rows]
        )
        rules["start_mw"] = given.startup_limit_mw[rows]
        rules["stop_mw"] = given.shutdown_limit_mw[rows]
        rules["initial_mw"] = np.where(was_on, units.initial_mw[rows], np.nan)
        rules["hours_off"] = np.where(was_on, 0.0, given.initial_hours[rows])
        fleet = Fleet(rules, offers, book.startups / [1.0, hours], hours)
        return cls(rules["unit"].copy(), fleet, np.array([up_hours, down_hours]))

    def write_rows(self, builder: ModelBuilder) -> None:
        write_commitment_rows(builder, self.fleet)

    @property
    def must_be_on(self) -> Flags:
        return np.asarray(self.fleet.offers["must"])

    @property
    def counts(self) -> Ints:
        return np.asarray(self.fleet.rules["count"])

    def representatives(self, problem: Problem) -> Ints:
        return aggregation.representatives(problem, self.fleet)

    def aggregated(self, problem: Problem, representative: Ints) -> Problem:
        rules = self.fleet.rules.copy()
        rules["count"] = np.bincount(representative, minlength=len(representative))
        if rules["count"].all():
            return problem
        kind = replace(self, fleet=self.fleet._replace(rules=rules))
        return kind.fixed(problem, np.zeros(self.must_be_on.shape, bool), rules["count"] == 0)

    def disaggregated(self, representative: Ints, counts: Ints, stops: Ints) -> Flags:
        return aggregation.disaggregated(self.fleet, representative, counts, stops)

    def solve_pricing(
        self, pricing: PricingProblem, units: Ints, paths: Floats, lower_bounds: Floats
    ) -> int:
        own = np.searchsorted(self.units, units)
        return self._solve(pricing, own, paths, lower_bounds, np.zeros((2, 0, 0)), 0.0)

    def _solve(
        self,
        pricing: PricingProblem,
        own: Ints,
        paths: Floats,
        lower_bounds: Floats,
        values: Floats,
        margin: float,
        work: Work | None = None,
    ) -> int:
        work = work or new_work(len(pricing.unit_periods))
        return _WORK_PER_PERIOD * with_enough_rows(
            pricing,
            lambda rows: best_commitments(
                pricing, self.fleet, own, work, rows, paths, lower_bounds, values, margin
            ),
        )

    def reduced_costs(self, pricing: PricingProblem, margin: float) -> Floats:
        values = np.empty((2, *self.fleet.offers.shape))
        lower_bounds = np.zeros(pricing.unit_periods.shape[1])
        paths = np.empty((TABLES, *pricing.unit_periods.shape))
        own = np.arange(len(self.fleet.rules))
        self._solve(pricing, own, paths, lower_bounds, values, margin)
        return np.asarray(values - lower_bounds[self.units])

    def interval_costs(self, pricing: PricingProblem, margin: float) -> NDArray[np.float32]:
        """By unit, first and last period: at least the net cost of being on, and then stopping.

        They are exact for the commitments that come within the margin of a unit's best.
        """
        periods, count = self.fleet.offers.shape
        values = np.empty((2, periods, count))
        lower_bounds = np.zeros(pricing.unit_periods.shape[1])
        paths = np.empty((TABLES, *pricing.unit_periods.shape))
        costs = np.empty((count, periods, periods), np.float32)
        work = new_work(periods)
        for k in range(count):
            self._solve(pricing, np.array([k]), paths, lower_bounds, values, margin, work)
            costs[k] = np.triu(work.table)
        return costs

    @staticmethod
    def kernels() -> tuple[Kernel, ...]:
        return (best_commitments,)

    def splice_points(self, problem: Arrays, reference: Floats, paths: Floats) -> Flags:
        """Only two paths with the same commitment can be spliced."""
        same = (reference[ON] == paths[ON])[:, self.units].all(axis=0)
        points = same & AlwaysOn(self.units).splice_points(problem, reference, paths)
        return np.asarray(points | super().splice_points(problem, reference, paths))

    def without_costs(self) -> Self:
        offers = self.fleet.offers.copy()
        offers["stop_cost"] = 0.0
        fleet = self.fleet._replace(offers=offers, start_costs=self.fleet.start_costs * [1, 0])
        return replace(self, fleet=fleet)

    def restricted(self, must: Flags, may: Flags | bool = True) -> Self:
        offers = self.fleet.offers.copy()
        offers["may"] &= may
        offers["must"] |= must & offers["may"]
        return replace(self, fleet=self.fleet._replace(offers=offers))

    def _changes(self, on: Flags) -> tuple[Flags, Flags, Ints]:
        """The starts, the stops, and the period of the change before each; -1 if there is none."""
        before = np.vstack([self.fleet.rules["was_on"], on[:-1]])
        changed_at = np.maximum.accumulate(np.where(on != before, np.arange(len(on))[:, None], -1))
        return on & ~before, before & ~on, np.vstack([np.full(on.shape[1], -1), changed_at[:-1]])

    def allows(self, on: Flags) -> Flags:
        starts, stops, since = self._changes(on)
        rules = self.fleet.rules
        offers = self.fleet.offers
        needed = np.where(
            since < 0, rules["initial_lock"], np.where(starts, rules["min_down"], rules["min_up"])
        )
        early = np.arange(len(on))[:, None] - since.clip(0) < needed
        stops &= offers["offered"]
        wrong = (early & (starts | stops)) | (on & ~offers["may"]) | (~on & offers["must"])
        return np.asarray(
            ~wrong.any(axis=0) & ~(stops[0] & (rules["initial_mw"] > rules["stop_mw"] + ZERO_MW))
        )

    def transition_costs(self, on: Flags) -> Floats:
        """Of each start and each stop."""
        starts, stops, since = self._changes(on)
        t, k = np.nonzero(starts)
        costs = np.where(stops, self.fleet.offers["stop_cost"], 0.0)
        costs[starts] = start_cost(self.fleet, t, k, since[starts].clip(0))
        return costs

    def fixed(self, problem: Problem, on: Flags, chosen: Flags | None = None) -> Problem:
        chosen = np.ones(on.shape[1], dtype=bool) if chosen is None else chosen
        rules = self.fleet.rules[chosen]
        offered = self.fleet.offers["offered"][:, chosen]
        starts, stops, _ = (part[:, chosen] for part in self._changes(on))
        columns = rules["unit"]
        costs = self.transition_costs(on)[:, chosen]
        on = on[:, chosen]
        most_mw = np.where(starts, rules["start_mw"], np.inf)
        most_mw[:-1] = np.minimum(
            most_mw[:-1], np.where(stops & offered, rules["stop_mw"], np.inf)[1:]
        )
        limits = problem.unit_periods[:, columns]
        limits["hi"] = np.minimum(limits["hi"], most_mw)
        limits["capacity"] = np.where(
            limits["reserve_limit"] > 0, np.minimum(limits["capacity"], most_mw), np.inf
        )
        linked = on & np.vstack([~np.isnan(rules["initial_mw"]), on[:-1]])
        ramps = [np.where(linked, limits[name], np.inf) for name in ("up", "down", "reserve_ramp")]
        limits[~on] = problem.off_record()
        narrow_to_ramps(limits, rules["initial_mw"], *ramps)

        kinds = [kind for kind in problem.kinds if not isinstance(kind, Committable)]
        if chosen.any():
            kinds.append(AlwaysOn(columns))
        if not chosen.all():
            rest = self.fleet._replace(
                rules=self.fleet.rules[~chosen], offers=self.fleet.offers[:, ~chosen].copy()
            )
            kinds.append(Committable(self.units[~chosen], rest, self.min_hours[:, ~chosen]))
        return problem.with_commitment(tuple(kinds), columns, limits, on, costs)
