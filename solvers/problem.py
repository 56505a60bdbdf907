"""A case as packed arrays: all that a solver sees of it.

Every unit injects power and has a cost to minimise. Sums run over hourly rates, so a multiplier
is a price per MWh whatever the period length. Units are sorted by id, which makes every result
independent of the order of the input. Schedules are shaped (period, unit).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats, Ints, spans
from gridclear.solvers.curves import cost_at, emission_at
from gridclear.solvers.losses import Diagonals, split_losses
from gridclear.solvers.segments import Records

DUST_MW = 1e-7
_BORDER_MW = 1e-10

# One unit in one period. It owns segments `first:last` and must lie within `lo` and `hi`. `up`
# and `down` limit the step from the period before. It holds min(top − p, reserve_limit) in reserve.
CELL = np.dtype(
    [("first", np.int64), ("last", np.int64)]
    + [(name, np.float64) for name in ("lo", "hi", "up", "down", "top", "reserve_limit")]
)


class Score(NamedTuple):
    """A schedule's cost, and its worst miss of a constraint (MW, or a share of the cap)."""

    cost: float
    violation: float

    @property
    def feasible(self) -> bool:
        return self.violation <= 4 * DUST_MW


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise cost so that `share·p − p·b·p = demand_mw` in each period, within the limits."""

    segments: Records
    order_start: Ints
    order_at: Ints
    cells: Records
    demand_mw: Floats
    reserve_mw: Floats
    share: Floats  # one minus each unit's linear loss
    lossy: Ints  # the units that `b` covers
    b: Floats
    emission_price: float
    emission_cap: float  # on the sum of hourly rates; infinite without a cap
    hours: float
    rows: Ints  # each unit's row in the case; -1 for unserved and surplus energy
    sellers: Flags
    ids: tuple[str, ...]  # for messages

    @property
    def shape(self) -> tuple[int, int]:
        periods, units = self.cells.shape
        return periods, units

    @property
    def capped(self) -> bool:
        return self.emission_cap < np.inf

    @cached_property
    def lo(self) -> Floats:
        return np.ascontiguousarray(self.cells["lo"])

    @cached_property
    def hi(self) -> Floats:
        return np.ascontiguousarray(self.cells["hi"])

    def _cells_without(self, flaw: Flags) -> Flags:
        count = np.concatenate([[0], np.cumsum(flaw)])
        return np.asarray(np.diff(count[self.order_start]) == 0)[self.order_at]

    @cached_property
    def convex(self) -> Flags:
        """The cells whose order is convex and has no gap."""
        s, price = self.segments, self.emission_price
        flaw = (s["ripple"] != 0) | (s["c2"] + price * s["e2"] < 0) | (s["e_scale"] < 0)
        if self.capped:
            flaw |= s["e2"] < 0
        inner = np.ones(len(s) + 1, dtype=bool)
        inner[self.order_start] = False
        borders = np.flatnonzero(inner)
        left, right = s.take(borders - 1), s.take(borders)
        end, begin = (cost_at(x, left["hi"], 0.0, left["hi"]) for x in (left, right))
        flaw[borders] |= (
            (right["lo"] > left["hi"] + _BORDER_MW)
            | (np.abs(begin.value - end.value) > 1e-9 + 1e-12 * np.abs(end.value))
            | (begin.slope < end.slope - 1e-12 * np.abs(end.slope))
        )
        return self._cells_without(flaw)

    def gaps(self) -> Flags:
        """The cells whose order a prohibited zone cuts in two."""
        s = self.segments
        flaw = np.append(False, s["lo"][1:] > s["hi"][:-1] + _BORDER_MW)
        flaw[self.order_start[:-1]] = False
        return ~self._cells_without(flaw)

    def without_costs(self, emission_price: float) -> "Problem":
        """The same limits without the cap, where emission alone costs anything."""
        s = self.segments.copy()
        s["c0"] = s["c1"] = s["c2"] = s["ripple"] = s["rate"] = 0.0
        return replace(self, segments=s, emission_price=emission_price, emission_cap=np.inf)

    @cached_property
    def linear(self) -> Flags:
        """The convex cells that a linear program holds exactly."""
        s = self.segments
        linear = self.convex & self._cells_without(
            (s["c2"] != 0) | (s["e2"] != 0) | (s["e_scale"] != 0)
        )
        linear[:, self.lossy] = False
        return linear

    @property
    def is_convex(self) -> bool:
        return bool(self.convex.all()) and not len(self.lossy)

    @cached_property
    def steepest(self) -> float:
        """More than any marginal cost."""
        s = self.segments
        slopes = [
            np.abs(cost_at(s, s[end], self.emission_price, s[end]).slope) for end in ("lo", "hi")
        ]
        ripples = 2 * np.pi * np.abs(s["ripple"]) * s["rate"]
        return float((np.maximum(*slopes) + ripples).max()) + self.price_scale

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

    @cached_property
    def loss_diagonals(self) -> Diagonals:
        """For all units; 0 for those without a quadratic loss."""
        s, cells = self.segments, self.cells[:, self.lossy]
        curvature = (s["c2"] + self.emission_price * s["e2"])[cells["first"]].clip(0.0)
        curvature *= self.convex[:, self.lossy] | (s["ripple"][cells["first"]] == 0)
        curvature[cells["lo"] == cells["hi"]] = np.inf
        diagonals = Diagonals(*np.zeros((2, self.shape[1])))
        affordable = curvature.min(axis=0) / (1.2 * self.price_scale)
        diagonals.under[self.lossy], diagonals.over[self.lossy] = split_losses(self.b, affordable)
        return diagonals

    def cell_segments(self, cells: Ints) -> tuple[Ints, Records]:
        """The segments of some cells (flat indices), each with its cell."""
        position, row = spans(self.order_start, self.order_at.ravel()[cells])
        return cells[position], self.segments.take(row)

    def rates(self, mw: Floats) -> tuple[Floats, Floats]:
        """Each cell's hourly cost, emission charge included, and its hourly emission.

        Cost is infinite in a prohibited zone.
        """
        cell, row = spans(self.order_start, self.order_at.ravel())
        p = mw.ravel()[cell]
        miss = np.maximum(self.segments["lo"][row] - p, p - self.segments["hi"][row])
        nearest = np.minimum.reduceat(miss, np.flatnonzero(np.diff(cell, prepend=-1)))
        covers = miss <= np.clip(nearest, _BORDER_MW, DUST_MW)[cell]
        cell, p, s = cell[covers], p[covers], self.segments.take(row[covers])
        cost, emission = np.full(mw.size, np.inf), np.zeros(mw.size)
        np.minimum.at(cost, cell, cost_at(s, p, self.emission_price, p).value)
        if self.capped:
            emission[cell] = emission_at(s, p).value
        return cost.reshape(mw.shape), emission.reshape(mw.shape)

    def held_reserve_mw(self, mw: Floats) -> Floats:
        return np.asarray(np.minimum(self.cells["top"] - mw, self.cells["reserve_limit"]))

    def loss_gradient(self, mw: Floats) -> Floats:
        """`b·p` for each cell: half the marginal quadratic loss."""
        gradient = np.zeros(mw.shape)
        gradient[:, self.lossy] = mw[:, self.lossy] @ self.b
        return gradient

    def surplus_mw(self, mw: Floats) -> Floats:
        delivered = ((self.share - self.loss_gradient(mw)) * mw).sum(axis=1)
        return np.asarray(delivered - self.demand_mw)

    def score(self, mw: Floats) -> Score:
        cost, emission = self.rates(mw)
        step = np.diff(mw, axis=0, prepend=mw[:1])
        misses = [
            np.abs(self.surplus_mw(mw)),
            self.reserve_mw - self.held_reserve_mw(mw).sum(axis=1),
            np.maximum(self.lo - mw, mw - self.hi),
            np.maximum(step - self.cells["up"], -step - self.cells["down"]),
        ]
        violation = max(float(miss.max()) for miss in misses)
        if self.capped:
            # Scaled so that the audit's 1e-9 of the cap stays above `feasible`'s threshold.
            excess = (emission.sum() - self.emission_cap) / max(self.emission_cap, 1e-300)
            violation = max(violation, 1e3 * float(excess))
        total = float(cost.sum())
        return Score(total, violation if total < np.inf else np.inf)

    def unpack(self, values: Floats) -> Floats:
        """Per-cell values as (unit, period) in the order of the case."""
        real = self.rows >= 0
        unpacked = np.empty((int(real.sum()), len(values)))
        unpacked[self.rows[real]] = values.T[real]
        return unpacked

    def case_mw(self, mw: Floats) -> Floats:
        """A schedule as the case states it, with consumption positive."""
        return self.unpack(np.where(self.sellers, mw, -mw) + 0.0)
