"""A case as packed arrays, and what follows from them for any schedule.

Every unit injects power and has a cost to minimise. Sums run over hourly rates, so a multiplier
is a price per MWh whatever the period length. Units are sorted by id, which makes every result
independent of the order of the input. Schedules are shaped (period, unit).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gridclear.market.case import Flags, Floats, Ints, spans
from gridclear.solvers.model.curves import cost_at, emission_at
from gridclear.solvers.model.grid import Grid
from gridclear.solvers.model.names import BALANCE, CAP, RESERVE
from gridclear.solvers.model.segments import Pieces, Records
from gridclear.solvers.model.shared import Shared, Totals
from gridclear.solvers.model.tolerances import BORDER_MW, ZERO_MW

T = TypeVar("T", bound=np.generic)
# One unit in one period. Its cost is in the segments `first:last`, and its power p lies within
# `lo` and `hi`. `up` and `down` limit the step from the period before. Its reserve is the least of
# `capacity` − p, `reserve_limit`, and `reserve_ramp` less that step.
UNIT_PERIOD = np.dtype(
    [("first", np.int64), ("last", np.int64)]
    + [(name, np.float64) for name in ("lo", "hi", "up", "down")]
    + [(name, np.float64) for name in ("capacity", "reserve_limit", "reserve_ramp")]
)
# One column of the schedule. Its power enters at `bus`, for a link leaves at `from_bus`, and counts
# toward its `meter`. `account` is its row in the settlement; all three may be -1, for none. `b0` is
# its linear loss. In a tie, units with a `tie_priority` stay near 0, the highest first.
UNIT = np.dtype(
    [(name, np.int64) for name in ("account", "bus", "from_bus", "meter")]
    + [("b0", np.float64), ("tie_priority", np.float64), ("buyer", np.bool_)]
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Arrays:
    """All of a `Problem` but its kinds of unit."""

    segments: Records
    order_start: Ints
    order_at: Ints
    unit_periods: Records
    units: Records
    shared: Shared
    lossy: Ints  # the units that `b` covers: the loss is `b0·p + p·b·p`
    b: Floats
    emission_price: float
    hours: float
    ids: tuple[str, ...]  # for messages
    grid: Grid
    off_order: int  # 0 MW at no cost
    holds_products: Flags  # by period and unit, whether it offers a reserve product
    # Once the commitment is fixed: which units are on, and what the starts and stops cost.
    on: Flags | None = None
    transition_cost: Floats | None = None

    @property
    def shape(self) -> tuple[int, int]:
        periods, units = self.unit_periods.shape
        return periods, units

    @property
    def size(self) -> int:
        return self.unit_periods.size

    @cached_property
    def lo(self) -> Floats:
        return np.ascontiguousarray(self.unit_periods["lo"])

    @cached_property
    def hi(self) -> Floats:
        return np.ascontiguousarray(self.unit_periods["hi"])

    @property
    def reserve_kink_mw(self) -> Floats:
        """The power above which each further MW is one less of reserve."""
        return np.asarray(self.unit_periods["capacity"] - self.unit_periods["reserve_limit"])

    def _by_period(self, constraint: str) -> Floats:
        rows = self.shared.rows_of(constraint)
        sums = np.bincount(self.shared.period[rows], self.shared.demand[rows], self.shape[0])
        return sums.astype(float)

    @cached_property
    def demand_mw(self) -> Floats:
        """The whole market's fixed load, with the constant part of the loss."""
        return self._by_period(BALANCE)

    @cached_property
    def reserve_mw(self) -> Floats:
        """The reserve requirement."""
        return self._by_period(RESERVE)

    @property
    def reserve_shortage_price(self) -> float:
        """Infinite if the whole requirement must be met."""
        reserve = self.shared.constraints.get(RESERVE)
        return float(reserve.violation_price) if reserve else np.inf

    @property
    def capped(self) -> bool:
        return CAP in self.shared

    @property
    def emission_cap(self) -> float:
        """On the sum of hourly rates; infinite without a cap."""
        return -float(self.shared.demand[self.shared.rows_of(CAP)].sum()) if self.capped else np.inf

    @cached_property
    def delivery_factor(self) -> Floats:
        """What each MW of a unit adds to the whole market's supply, after its linear loss."""
        return np.asarray(~self.is_link - self.units["b0"])

    @cached_property
    def has_account(self) -> Flags:
        """The units of participants: generators, customers and storage."""
        return np.asarray(self.units["account"] >= 0)

    @cached_property
    def is_link(self) -> Flags:
        return np.asarray(self.units["from_bus"] >= 0)

    @cached_property
    def is_imbalance(self) -> Flags:
        """The units that stand for load shedding and for spill."""
        return ~(self.has_account | self.is_link)

    @cached_property
    def injection(self) -> sparse.csr_array:
        """What each MW of a unit adds at each bus and meter, shaped (unit, node)."""
        every = np.arange(len(self.units))
        metered = every[self.units["meter"] >= 0]
        links = every[self.is_link]
        entries = np.repeat([1.0, -1.0, 1.0], [len(every), len(links), len(metered)])
        nodes = [self.units["bus"], self.units["from_bus"][links], self.units["meter"][metered]]
        places = np.concatenate([every, links, metered]), np.concatenate(nodes)
        return sparse.csr_array((entries, places), (len(every), self.shared.layout.nodes))

    def off_record(self) -> Records:
        """The `UNIT_PERIOD` of a unit that is off."""
        off = np.zeros(1, UNIT_PERIOD)
        off["first"], off["last"] = self.order_start[self.off_order : self.off_order + 2]
        off["up"] = off["down"] = off["capacity"] = off["reserve_ramp"] = np.inf
        return off

    @cached_property
    def ramps_limit_reserve(self) -> bool:
        """Whether some reserve depends on the power in the period before."""
        return bool((self.unit_periods["reserve_ramp"] < np.inf).any())

    @cached_property
    def steepest(self) -> float:
        """More than any marginal cost."""
        s = self.segments
        slopes = [
            np.abs(cost_at(s, s[end], self.emission_price, s[end]).slope) for end in ("lo", "hi")
        ]
        valve_slopes = 2 * np.pi * np.abs(s["valve"]) * s["rate"]
        return float((np.maximum(*slopes) + valve_slopes).max()) + self.price_scale

    @cached_property
    def price_scale(self) -> float:
        """A typical marginal cost, for steps and tolerances."""
        s = self.segments
        middle = (s["lo"] + s["hi"]) / 2
        slopes = s["c1"] + 2 * s["c2"] * middle
        if self.emission_price:
            slopes += self.emission_price * emission_at(s, middle).slope
        slopes = np.abs(slopes)
        slopes = slopes[(slopes > 0) & (s["hi"] > s["lo"])]
        return float(np.median(slopes)) if len(slopes) else 1.0

    def segments_of(self, unit_periods: Ints) -> Pieces:
        """The segments of some unit-periods, given as flat indices."""
        position, row = spans(self.order_start, self.order_at.ravel()[unit_periods])
        return Pieces(unit_periods[position], self.segments.take(row))

    def rates(self, mw: Floats) -> tuple[Floats, Floats]:
        """The hourly cost, emission charge included, and the hourly emission of a schedule.

        Cost is infinite in a prohibited zone.
        """
        owner, row = spans(self.order_start, self.order_at.ravel())
        p = mw.ravel()[owner]
        distance_mw = np.maximum(self.segments["lo"][row] - p, p - self.segments["hi"][row])
        nearest = np.minimum.reduceat(distance_mw, np.flatnonzero(np.diff(owner, prepend=-1)))
        covers = distance_mw <= np.clip(nearest, BORDER_MW, ZERO_MW)[owner]
        owner, p, s = owner[covers], p[covers], self.segments.take(row[covers])
        cost = np.full(mw.size, np.inf)
        np.minimum.at(cost, owner, cost_at(s, p, self.emission_price, p).value)
        emission = np.zeros(mw.size)
        if self.capped:
            emission[owner] = emission_at(s, p).value
        if self.transition_cost is not None:
            cost += self.transition_cost.ravel()
        return cost.reshape(mw.shape), emission.reshape(mw.shape)

    def headroom_mw(self, mw: Floats) -> Floats:
        limits = self.unit_periods
        return np.asarray(np.minimum(limits["capacity"] - mw, limits["reserve_limit"]))

    def available_reserve_mw(self, mw: Floats) -> Floats:
        step = np.diff(mw, axis=0, prepend=mw[:1])
        return np.minimum(self.headroom_mw(mw), self.unit_periods["reserve_ramp"] - step)

    def loss_gradient(self, mw: Floats) -> Floats:
        """`b·p` in each period: half the marginal quadratic loss."""
        gradient = np.zeros(mw.shape)
        gradient[:, self.lossy] = mw[:, self.lossy] @ self.b
        return gradient

    def surplus_mw(self, mw: Floats) -> Floats:
        delivered = ((self.delivery_factor - self.loss_gradient(mw)) * mw).sum(axis=1)
        return np.asarray(delivered - self.demand_mw)

    def totals(self, mw: Floats, loss_mw: Floats, reserve_mw: Floats, emission: Floats) -> Totals:
        """Adds up the units' power, loss, reserve and emission. The awards are left at 0."""
        power_mw = np.asarray(mw @ self.injection)
        loss, reserve, emitted = (part.sum(axis=1) for part in (loss_mw, reserve_mw, emission))
        award_mw = np.zeros((len(mw), self.shared.layout.requirements))
        return Totals(power_mw, loss, reserve, emitted, award_mw)

    def totals_of(self, mw: Floats, emission: Floats) -> Totals:
        """Of a schedule without awards."""
        loss_mw = (self.units["b0"] + self.loss_gradient(mw)) * mw
        return self.totals(mw, loss_mw, self.available_reserve_mw(mw), emission)

    def unit_prices(self, prices: Totals, around: Floats) -> Floats:
        """What each unit earns for its next MW, with the losses linearised at a schedule."""
        marginal_loss = self.units["b0"] + 2 * self.loss_gradient(around)
        at_bus = (self.injection @ prices.power.T).T
        return np.asarray(at_bus + prices.loss[:, None] * marginal_loss)

    def unpack(self, values: NDArray[T]) -> NDArray[T]:
        """From (period, unit) to (account, period), in the order of the case."""
        unpacked = np.empty((int(self.has_account.sum()), len(values)), values.dtype)
        unpacked[self.units["account"][self.has_account]] = values.T[self.has_account]
        return unpacked

    def pack(self, values: NDArray[T]) -> NDArray[T]:
        """The reverse of `unpack`, with 0 for the units that have no account."""
        packed = np.zeros(self.shape, values.dtype)
        packed[:, self.has_account] = values[self.units["account"][self.has_account]].T
        return packed

    def case_mw(self, mw: Floats) -> Floats:
        """A schedule as the case states it, with consumption positive."""
        return self.unpack(np.where(self.units["buyer"], -mw, mw) + 0.0)
