"""All that a solver sees of a case: its packed arrays, and the kinds of unit with their rules."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.model.arrays import Arrays
from gridclear.solvers.model.curves import cost_at
from gridclear.solvers.model.kind import Kind
from gridclear.solvers.model.losses import Diagonals, split_losses
from gridclear.solvers.model.names import CAP, DEMAND_CURVES, RESERVE_ROWS
from gridclear.solvers.model.products import Products
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.shared import Totals
from gridclear.solvers.model.tolerances import BORDER_MW, FEASIBLE_MW

# Values and slopes on the two sides of a border count as equal within these tolerances.
_SAME_RELATIVE = 1e-12
_SAME_COST = 1e-9
_PRICE_MARGIN = 1.2  # prices are expected to stay below so many typical marginal costs


class Score(NamedTuple):
    """A schedule's cost, and its worst violation in MW, or in thousandths of the emission cap."""

    cost: float
    violation: float

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBLE_MW


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Arrays):
    """Minimise the units' cost, within each kind's own rules and the shared constraints."""

    kinds: tuple[Kind, ...]
    products: Products | None = None

    def _units_where(self, ability: Callable[[Kind], bool]) -> Flags:
        chosen = np.zeros(len(self.units), dtype=bool)
        for kind in filter(ability, self.kinds):
            chosen[kind.units] = True
        return chosen

    @cached_property
    def discrete(self) -> Flags:
        """The units whose kind is `discrete`."""
        return self._units_where(lambda kind: kind.discrete)

    @cached_property
    def complementary(self) -> Flags:
        """The units whose kind is `complementary`."""
        return self._units_where(lambda kind: kind.complementary)

    @cached_property
    def stateful(self) -> Flags:
        """The units whose kind is `stateful`."""
        return self._units_where(lambda kind: kind.stateful)

    @property
    def features(self) -> list[str]:
        """What it has that only some methods can take."""
        found = [kind.feature for kind in self.kinds]
        found += ["a network"] * bool(self.grid.network)
        found += ["reserve_within_ramp"] * self.ramps_limit_reserve
        found += ["reserve products"] * bool(self.products)
        found += [constraint.feature for constraint in self.shared.constraints.values()]
        return list(filter(None, found))

    def _free_of(self, marked_segments: Flags) -> Flags:
        count = np.concatenate([[0], np.cumsum(marked_segments)])
        return np.asarray(np.diff(count[self.order_start]) == 0)[self.order_at]

    @cached_property
    def convex(self) -> Flags:
        """The unit-periods whose cost is convex, with no prohibited zone."""
        s = self.segments
        concave = s["c2"] + self.emission_price * s["e2"] < 0
        non_convex = (s["valve"] != 0) | concave | (s["e_scale"] < 0)
        if self.capped:
            non_convex |= s["e2"] < 0
        inner = np.ones(len(s) + 1, dtype=bool)
        inner[self.order_start] = False
        inner[self.unit_periods["last"][:, self.complementary] - 1] = False
        borders = np.flatnonzero(inner)
        left, right = s.take(borders - 1), s.take(borders)
        end, begin = (cost_at(x, left["hi"], 0.0, left["hi"]) for x in (left, right))
        non_convex[borders] |= (
            (right["lo"] > left["hi"] + BORDER_MW)
            | (np.abs(begin.value - end.value) > _SAME_COST + _SAME_RELATIVE * np.abs(end.value))
            | (begin.slope < end.slope - _SAME_RELATIVE * np.abs(end.slope))
        )
        return self._free_of(non_convex)

    @cached_property
    def linear(self) -> Flags:
        """The convex unit-periods that a linear program models exactly."""
        s = self.segments
        linear = self.convex & self._free_of((s["c2"] != 0) | (s["e2"] != 0) | (s["e_scale"] != 0))
        linear[:, self.lossy] = False
        return linear

    @property
    def is_convex(self) -> bool:
        """Whether it is convex but for complementarity, which seldom binds."""
        return bool(self.convex.all() and not len(self.lossy) and not self.discrete.any())

    def has_zones(self) -> Flags:
        """The unit-periods whose range a prohibited zone cuts in two."""
        s = self.segments
        after_zone = np.append(False, s["lo"][1:] > s["hi"][:-1] + BORDER_MW)
        after_zone[self.order_start[:-1]] = False
        return ~self._free_of(after_zone)

    @cached_property
    def loss_diagonals(self) -> Diagonals:
        """For all units; 0 for those without a quadratic loss."""
        s = self.segments
        own = self.unit_periods[:, self.lossy]
        curvature = (s["c2"] + self.emission_price * s["e2"])[own["first"]].clip(0.0)
        curvature *= self.convex[:, self.lossy] | (s["valve"][own["first"]] == 0)
        curvature[own["lo"] == own["hi"]] = np.inf
        diagonals = Diagonals(*np.zeros((2, self.shape[1])))
        affordable = curvature.min(axis=0) / (_PRICE_MARGIN * self.price_scale)
        diagonals.under[self.lossy], diagonals.over[self.lossy] = split_losses(self.b, affordable)
        return diagonals

    def _cost_and_totals(self, mw: Floats) -> tuple[float, Totals]:
        """With the schedule's best awards."""
        cost, emission = self.rates(mw)
        totals = self.totals_of(mw, emission)
        if self.products is None:
            return float(cost.sum()), totals
        awards = self.products.best_awards(self, mw)
        reserve_mw = totals.reserve - awards.spinning_mw.sum(axis=1)
        totals = totals._replace(reserve=reserve_mw, awards=self.products.totals(awards.mw))
        return float(cost.sum() + awards.cost.sum()), totals

    def shortage_mw(self, mw: Floats, duals: Floats) -> Floats:
        """In each period, the load that is shed and the largest shortage of reserve.

        A step of a demand curve is left out if its dual has reached its price.
        """
        shared = self.shared
        shortfall = shared.shortfall(self._cost_and_totals(mw)[1])
        steps = shared.rows_of(DEMAND_CURVES)
        shortfall[steps] *= duals[steps] < shared.violation_price[steps]
        short_mw = np.zeros(len(mw))
        for rows in map(shared.rows_of, RESERVE_ROWS):
            np.maximum.at(short_mw, shared.period[rows], shortfall[rows])
        return np.asarray(short_mw + mw[:, self.is_imbalance].clip(0.0).sum(axis=1))

    def score(self, mw: Floats) -> Score:
        cost, totals = self._cost_and_totals(mw)
        penalty, violation = self.shared.penalty_and_violation(totals)
        beyond_limits = float(np.maximum(self.lo - mw, mw - self.hi).max())
        violation = max(violation, beyond_limits, *(k.violation_mw(self, mw) for k in self.kinds))
        total = cost + penalty
        return Score(total, violation if total < np.inf else np.inf)

    def without(self, *constraints: str) -> "Problem":
        return replace(self, shared=self.shared.without(*constraints))

    def without_costs(self, emission_price: float) -> "Problem":
        """The same limits without the cap, where emission alone costs anything."""
        s = self.segments.copy()
        s["c0"] = s["c1"] = s["c2"] = s["valve"] = s["rate"] = 0.0
        return replace(
            self,
            segments=s,
            emission_price=emission_price,
            shared=self.shared.without(CAP, *self.shared.soft),
            transition_cost=None,
            kinds=tuple(kind.without_costs() for kind in self.kinds),
            products=self.products and self.products.without_costs(),
        )

    def with_commitment(
        self, kinds: tuple[Kind, ...], units: Ints, records: Records, on: Flags, costs: Floats
    ) -> "Problem":
        """With some units fixed on or off, and their new unit-periods and transition costs."""
        unit_periods = self.unit_periods.copy()
        unit_periods[:, units] = records
        order_at = self.order_at.copy()
        order_at[:, units] = np.where(on, order_at[:, units], self.off_order)
        all_on = np.ones(self.shape, dtype=bool) if self.on is None else self.on.copy()
        all_on[:, units] = on
        known = self.transition_cost
        all_costs = np.zeros(self.shape) if known is None else known.copy()
        all_costs[:, units] = costs
        return replace(
            self,
            kinds=kinds,
            unit_periods=unit_periods,
            order_at=order_at,
            on=all_on,
            transition_cost=all_costs,
        )
