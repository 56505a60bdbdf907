"""Says which limit, breakpoint or price sets the power of a running generator or customer."""

import math
from collections.abc import Iterator

from gridclear.market.audit import transitions, valuation
from gridclear.market.case import Floats
from gridclear.market.reasons.reserves import Holding
from gridclear.market.reasons.tolerances import MW_TOLERANCE, PRICE_TOLERANCE
from gridclear.market.reasons.unit_period import UnitPeriod
from gridclear.v1 import result_pb2 as pb


class OutputReasons(UnitPeriod):
    """A unit in a period in which it is on."""

    @property
    def selling(self) -> bool:
        return self.i < self.case.units.generators

    @property
    def marginal_term(self) -> str:
        if not self.selling:
            return "marginal value"
        charged = self.case.emission_price and self._emission_slope()
        return "marginal cost with the emission charge" if charged else "marginal cost"

    @property
    def at_price(self) -> str:
        """The price that the unit faces, and where that comes from if it is not the market's."""
        published = self.lmps[self.case.units.bus[self.i], self.t]
        if math.isclose(self.price, published, rel_tol=1e-6):
            return f"{self.price:.6g}"
        if self.case.network:
            return f"{self.price:.6g} (its bus's {published:.6g} less its marginal loss)"
        factor = self.price / published
        return f"{self.price:.6g} (the market's {published:.6g} times its loss factor {factor:.6g})"

    def reasons(self) -> list[pb.Reason]:
        if fixed := self._fixed():
            return [fixed]
        priced = list(self._opportunity_costs())
        opportunity_cost = sum(cost for cost, _ in priced)
        first: list[pb.Reason] = []
        last: list[pb.Reason] = []
        for held in self.awards.holdings(self.t):
            cost = self._cost_of_room(held, opportunity_cost)
            opportunity_cost += cost
            holds_back = abs(cost) > PRICE_TOLERANCE
            reason = held.reason(holds_back=holds_back, buying=not self.selling)
            (first if holds_back else last).append(reason)
        return first + self._of_energy(opportunity_cost, [reason for _, reason in priced]) + last

    def _cost_of_room(self, held: Holding, opportunity_cost: float) -> float:
        """What awards that take all the room add to its next MW: as much as keeps it in place."""
        if not held.tight:
            return 0.0
        sells_more = -1 if held.down else 1
        direction = sells_more if self.selling else -sells_more
        return sells_more * min(
            max(self._gain(direction, opportunity_cost), 0.0), max(held.margin, 0.0)
        )

    def _of_energy(self, opportunity_cost: float, cost_reasons: list[pb.Reason]) -> list[pb.Reason]:
        breakpoints = [*self._limits(opportunity_cost), *self._breakpoints()]
        ramps = [*self._ramps(), *self._startup_shutdown_limits()]
        if breakpoints:
            # A ramp comes first when the unit would leave its breakpoint at this price.
            ramp_binds = self._would_move(opportunity_cost)
            return (ramps + breakpoints if ramp_binds else breakpoints + ramps) + cost_reasons
        slope = self._slope(0.0)
        if math.isclose(slope + opportunity_cost, self.price, rel_tol=1e-4, abs_tol=1e-6):
            text = f"It is marginal: {self._marginal_is(slope, opportunity_cost)}"
            text += f" at a price of {self.at_price}."
            marginal = pb.Reason(kind=pb.REASON_KIND_MARGINAL, message=text)
            return [marginal, *ramps, *cost_reasons] if ramps else [*cost_reasons, marginal]
        text = (
            "It takes up the balance that units on their corners leave: "
            f"{self._marginal_is(slope, opportunity_cost)} against a price of {self.at_price}."
        )
        return (ramps or [pb.Reason(kind=pb.REASON_KIND_BALANCING, message=text)]) + cost_reasons

    def _marginal_is(self, slope: float, opportunity_cost: float) -> str:
        added = f", or {slope + opportunity_cost:.6g} with its opportunity cost,"
        return f"its {self.marginal_term} is {slope:.6g}{added if opportunity_cost else ''}"

    def _gain(self, direction: int, opportunity_cost: float) -> float:
        """What the unit gains for each MW that it moves up (1) or down (-1)."""
        slope = self._slope(direction * 2 * MW_TOLERANCE) + opportunity_cost
        return direction * (self.price - slope) * (1 if self.selling else -1)

    def _would_move(self, opportunity_cost: float) -> bool:
        room_mw = {1: self.max_mw - self.mw, -1: self.mw - self.min_mw}
        return any(
            mw > MW_TOLERANCE and self._gain(direction, opportunity_cost) > PRICE_TOLERANCE
            for direction, mw in room_mw.items()
        )

    def _rows(self) -> tuple[Floats, Floats]:
        book = self.case.book
        k = self.order
        blocks = book.blocks[book.block_start[k] : book.block_start[k + 1]]
        return blocks[blocks[:, 1] > 0], book.curves[book.curve_start[k] : book.curve_start[k + 1]]

    def _emission_slope(self) -> float:
        _, linear, quadratic, scale, rate = self.case.units.emission[self.i]
        return float(linear + 2 * quadratic * self.mw + scale * rate * math.exp(rate * self.mw))

    def _slope(self, offset_mw: float) -> float:
        """Marginal cost or value a little above or below where the unit runs."""
        blocks, curves = self._rows()
        p = self.mw + offset_mw
        slope = self.case.emission_price * self._emission_slope()
        if len(blocks):
            return slope + float(blocks[max((blocks[:, 0] <= p).sum() - 1, 0), 2])
        if len(curves):
            entry = curves[max((curves[:, 0] <= p).sum() - 1, 0)]
            linear, quadratic, amplitude, frequency, origin = entry[3:].tolist()
            angle = frequency * (p - origin)
            valve_slope = math.copysign(amplitude, math.sin(angle)) * frequency * math.cos(angle)
            slope += linear + 2 * quadratic * p + valve_slope
        return slope

    def _fixed(self) -> pb.Reason | None:
        if self.max_mw > self.min_mw:
            return None
        text = f"Its order fixes it at {self.mw:g} MW, whatever the price."
        pushed_down = self.mw > 0 and self._gain(-1, 0.0) > PRICE_TOLERANCE
        kind = pb.REASON_KIND_AT_MINIMUM if pushed_down else pb.REASON_KIND_AT_MAXIMUM
        return pb.Reason(kind=kind, message=text)

    def _limits(self, opportunity_cost: float) -> Iterator[pb.Reason]:
        if self.mw >= self.max_mw - MW_TOLERANCE:
            kind = pb.REASON_KIND_AT_MAXIMUM
            where = f"at its maximum of {self.max_mw:g} MW"
            direction = -1
        elif self.mw > self.min_mw + MW_TOLERANCE:
            return
        elif self.min_mw > 0 or (gain := self._gain(1, opportunity_cost)) > PRICE_TOLERANCE:
            kind = pb.REASON_KIND_AT_MINIMUM
            where = f"at its minimum of {self.min_mw:g} MW"
            direction = 1
        else:
            kind = pb.REASON_KIND_PRICED_OUT
            direction = 1
            where = "priced out" if gain < -PRICE_TOLERANCE else "at 0 MW, with nothing to gain"
        marginal = self._marginal_is(self._slope(direction * 2 * MW_TOLERANCE), opportunity_cost)
        text = f"It is {where}: {marginal} and the price is {self.at_price}."
        yield pb.Reason(kind=kind, message=text)

    def _breakpoints(self) -> Iterator[pb.Reason]:
        blocks, curves = self._rows()
        for from_mw, to_mw in self.case.units.zones_mw[self.i]:
            if min(abs(self.mw - from_mw), abs(self.mw - to_mw)) <= MW_TOLERANCE:
                text = f"It is on the edge of its prohibited zone from {from_mw:g} to {to_mw:g} MW."
                yield pb.Reason(kind=pb.REASON_KIND_ZONE_EDGE, message=text)
        if not self.min_mw + MW_TOLERANCE < self.mw < self.max_mw - MW_TOLERANCE:
            return
        below, above = self._slope(-2 * MW_TOLERANCE), self._slope(2 * MW_TOLERANCE)
        step = f"its {self.marginal_term} steps from {below:.6g} to {above:.6g}"
        step += f" at a price of {self.at_price}"
        for name, rows in (("blocks", blocks), ("fuels", curves)):
            at_breakpoint = (abs(rows[1:, 0] - self.mw) <= MW_TOLERANCE).any()
            if at_breakpoint and (name == "fuels" or below != above):
                text = f"It is on the border between two {name}, where {step}."
                yield pb.Reason(kind=pb.REASON_KIND_BORDER, message=text)
                return
        for from_mw, to_mw, *_, amplitude, frequency, origin in curves.tolist():
            on_valve = abs(math.sin(frequency * (origin - self.mw))) < MW_TOLERANCE * abs(frequency)
            if amplitude and on_valve and from_mw <= self.mw <= to_mw:
                text = f"It is on a valve point, where {step}."
                yield pb.Reason(kind=pb.REASON_KIND_VALVE_POINT, message=text)

    def _ramps(self) -> Iterator[pb.Reason]:
        units = self.case.units
        mw = self.dispatch.mw[self.i]
        slacks = valuation.ramp_slack_mw(self.case, self.dispatch.mw, self.dispatch.on)
        limits = units.ramp_up_mw_per_hour, units.ramp_down_mw_per_hour
        for direction, slack_mw, limit in zip(("up", "down"), slacks, limits, strict=True):
            ramp = f"It is held by its ramp {direction} of {limit[self.i]:g} MW an hour"
            if slack_mw[self.i, self.t] <= MW_TOLERANCE:
                origin = f"period {self.t}" if self.t else "its initial output"
                before_mw = mw[self.t - 1] if self.t else units.initial_mw[self.i]
                text = f"{ramp} from {origin}, at {before_mw:.6g} MW."
                yield pb.Reason(kind=pb.REASON_KIND_RAMP, message=text, from_period=self.t)
            if self.t + 1 < len(mw) and slack_mw[self.i, self.t + 1] <= MW_TOLERANCE:
                text = f"{ramp}, to reach {mw[self.t + 1]:.6g} MW in period {self.t + 2}."
                yield pb.Reason(kind=pb.REASON_KIND_RAMP, message=text, from_period=self.t + 2)

    def _startup_shutdown_limits(self) -> Iterator[pb.Reason]:
        if not self.case.commitment.decided[self.i]:
            return
        start_mw, stop_mw = transitions.startup_shutdown_limits_mw(self.case, self.dispatch.on)
        if (mw := start_mw[self.i, self.t]) <= self.mw + MW_TOLERANCE:
            text = f"It starts in this period, and is at its start-up limit of {mw:g} MW."
            yield pb.Reason(kind=pb.REASON_KIND_STARTUP_LIMIT, message=text)
        if (mw := stop_mw[self.i, self.t]) <= self.mw + MW_TOLERANCE:
            text = f"It stops after this period, and is at its shutdown limit of {mw:g} MW."
            yield pb.Reason(kind=pb.REASON_KIND_SHUTDOWN_LIMIT, message=text)

    def _opportunity_costs(self) -> Iterator[tuple[float, pb.Reason]]:
        """What reserve and the emission cap add to the cost of the unit's next MW."""
        room_mw = valuation.headroom_mw(self.case, self.dispatch.mw, self.dispatch.on)[self.i]
        headroom_mw = room_mw[self.t]
        reserve_price = self.reserve_price(self.t)
        limits_mw = valuation.reserve_limits_mw(self.case)[self.i]
        limit_mw = limits_mw[self.t]
        kept_mw = headroom_mw - sum(
            held.mw for held in self.awards.holdings(self.t) if not held.down
        )
        if reserve_price and kept_mw > MW_TOLERANCE and headroom_mw <= limit_mw + MW_TOLERANCE:
            text = f"It keeps {kept_mw:.6g} MW for the reserve, which pays {reserve_price:.6g}."
            # On its reserve limit, the unit is indifferent anywhere between the two costs.
            on_limit = headroom_mw >= limit_mw - MW_TOLERANCE
            cost = min(max(self.price - self._slope(0.0), 0.0), reserve_price)
            reason = pb.Reason(kind=pb.REASON_KIND_RESERVE, message=text)
            yield (cost if on_limit else reserve_price), reason
        t = self.t + 1
        if self.case.reserve_within_ramp and (later_price := self.reserve_price(t)):
            ramp_mw = valuation.ramp_slack_mw(self.case, self.dispatch.mw, self.dispatch.on)[0]
            if ramp_mw[self.i, t] <= min(room_mw[t], limits_mw[t]) + MW_TOLERANCE:
                text = f"Each MW lets its ramp reach one more of reserve in period {t + 1}"
                text += f", which pays {later_price:.6g}."
                gap = self._slope(0.0) + reserve_price * (headroom_mw <= limit_mw) - self.price
                reason = pb.Reason(kind=pb.REASON_KIND_RESERVE, message=text, from_period=t + 1)
                yield -min(max(gap, 0.0), later_price), reason
        if cost := self.result.emission_cap_price * self._emission_slope():
            text = f"The emission cap adds {cost:.6g} to the cost of its next MWh."
            yield cost, pb.Reason(kind=pb.REASON_KIND_EMISSION_CAP, message=text)
