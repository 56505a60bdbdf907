"""Says why a committable generator is off, or on at a loss."""

from functools import cached_property

import numpy as np

from gridclear.market.audit import reserves, transitions, valuation
from gridclear.market.case import Floats
from gridclear.market.reasons.tolerances import MW_TOLERANCE, PRICE_TOLERANCE
from gridclear.market.reasons.unit_period import UnitPeriod
from gridclear.market.settlement import unit_prices
from gridclear.v1 import result_pb2 as pb

# A unit's best output is sought at its breakpoints and at this many evenly spaced outputs.
_TRIED_OUTPUTS = 2001


class CommitmentReasons(UnitPeriod):
    """The reasons for a unit's commitment in one period."""

    def why_off(self) -> list[pb.Reason]:
        rules = self.case.commitment
        i = self.i
        limit_mw = rules.startup_limit_mw[i]
        reasons = []
        if not self._was_on and self._within(rules.min_down_hours[i]):
            text = f"It must stay off for {rules.min_down_hours[i]:g} h {self._since('stop')}."
            reasons.append(pb.Reason(kind=pb.REASON_KIND_DOWN_TIME, message=text))
        if not self._was_on and limit_mw < self.min_mw:
            text = f"It cannot start: its start-up limit of {limit_mw:g} MW"
            text += f" is below its minimum of {self.min_mw:g} MW."
            reasons.append(pb.Reason(kind=pb.REASON_KIND_STARTUP_LIMIT, message=text))
        if cost := self._shutdown_cost if self._was_on else 0.0:
            text = f"It stops before this period, at a shut-down cost of {cost:.6g}."
            stop = pb.Reason(kind=pb.REASON_KIND_SHUTDOWN_COST, message=text)
            return [*self._why_not_on(reasons), stop]
        return self._why_not_on(reasons)

    def _why_not_on(self, reasons: list[pb.Reason]) -> list[pb.Reason]:
        """`reasons` are the rules that keep it off."""
        gain = self._best_gain()
        price = f"a price of {self.price:.6g}"
        when = "in this period"
        if self.awards.holdings(self.t):
            when += ", against the reserve that it holds while off"
        if gain <= self._tolerance:
            outcome = f"lose {-gain:.6g}" if gain < -self._tolerance else "gain nothing"
            text = f"It is off: at {price}, even its best output would {outcome} {when}."
            return [*reasons, pb.Reason(kind=pb.REASON_KIND_PRICED_OUT, message=text)]
        if reasons:
            return reasons
        text = f"It is off, though at {price} it could gain up to {gain:.6g} {when}"
        if (lost := self._account_total("lost_opportunity")) > self._tolerance:
            text += ". The market has no room for the schedule that it would choose, "
            text += f"so its lost opportunity over the horizon is {lost:.6g}."
        else:
            text += f": that does not pay for {self._commitment_costs()}."
        return [pb.Reason(kind=pb.REASON_KIND_LEFT_OFF, message=text)]

    def why_on_at_a_loss(self) -> list[pb.Reason]:
        """Nothing, if the unit does not lose in this period or is not committable."""
        rules = self.case.commitment
        i = self.i
        t = self.t
        if not rules.decided[i] or (loss := -self._profits[t]) <= self._tolerance:
            return []
        starting = self._startup_costs[t] > 0
        loses = f"It loses {loss:.6g} in this period{', with its start' * int(starting)}"
        before_mw = self.dispatch.mw[i, t - 1] if t else self.case.units.initial_mw[i]
        if self.case.book.must_run[self.order]:
            kind = pb.REASON_KIND_MUST_RUN
            text = f"{loses}, but its offer says that it must run."
        elif self._was_on and self._within(rules.min_up_hours[i]):
            kind = pb.REASON_KIND_UP_TIME
            text = f"{loses}, but must stay on for {rules.min_up_hours[i]:g} h "
            text += f"{self._since('start')}."
        elif self._was_on and before_mw > rules.shutdown_limit_mw[i] + MW_TOLERANCE:
            kind = pb.REASON_KIND_SHUTDOWN_LIMIT
            text = f"{loses}, but cannot stop from {before_mw:.6g} MW, "
            text += f"above its shutdown limit of {rules.shutdown_limit_mw[i]:g} MW."
        elif self._was_on and self._rest_of_run_saves_a_stop():
            kind = pb.REASON_KIND_SHUTDOWN_COST
            text = f"{loses}, but a stop would cost {self._shutdown_cost:.6g}, "
            text += "which is more than it loses by staying on."
        else:
            kind = pb.REASON_KIND_KEPT_ON
            text = f"{loses}{self._run_outcome()}"
        if (paid := self._account_total("make_whole")) > 0:
            text += f" Make-whole pays it {paid:.6g} over the horizon."
        return [pb.Reason(kind=kind, message=text)]

    @cached_property
    def _run(self) -> tuple[int, int]:
        """The first period of the run that contains this one, and the period after its last."""
        runs = transitions.runs(self.dispatch.on[self.i])
        return next((start, end) for start, end in runs if start <= self.t < end)

    def _profit_to_stop(self, first: int) -> float:
        """From this period to the end of the run, with the cost of the stop that ends it."""
        return float(self._profits[first : self._run[1] + 1].sum())

    def _rest_of_run_saves_a_stop(self) -> bool:
        return self._tolerance < -self._profit_to_stop(self.t) < self._shutdown_cost

    def _run_outcome(self) -> str:
        start, end = self._run
        total = self._profit_to_stop(start)
        run = f"its run from period {start + 1} to {end}"
        if total >= -self._tolerance:
            return f", but {run} gains {max(total, 0.0):.6g}."
        whole = f", and {-total:.6g} over {run}" if end - start > 1 else ""
        settled = bool(self.result.settlement.accounts)
        if settled and self._account_total("lost_opportunity") <= self._tolerance:
            why = "Its own terms force this: no schedule that they allow would do better."
        else:
            why = "The market keeps it on, as it has no cheaper way to meet demand and reserve."
        return f"{whole}. {why}"

    @property
    def _tolerance(self) -> float:
        revenue = abs(self.price) * self.max_mw * self.case.period_hours
        return PRICE_TOLERANCE * max(revenue, MW_TOLERANCE)

    @property
    def _was_on(self) -> bool:
        on = self.dispatch.on[:, self.t - 1] if self.t else self.case.commitment.initially_on
        return bool(on[self.i])

    @cached_property
    def _hours_in_state(self) -> float:
        return float(transitions.hours_in_state(self.case, self.dispatch.on)[self.i, self.t])

    def _within(self, hours: float) -> bool:
        return self._hours_in_state < hours - transitions.BORDER_HOURS

    def _since(self, event: str) -> str:
        return f"after its {event}, which was {self._hours_in_state:.6g} h before this period"

    @property
    def _shutdown_cost(self) -> float:
        """The cost of a stop just before this period."""
        return float(self.case.book.shutdown_cost[self.order])

    @cached_property
    def _startup_costs(self) -> Floats:
        return np.asarray(transitions.startup_cost(self.case, self.dispatch.on)[self.i])

    @cached_property
    def _profits(self) -> Floats:
        """The unit's profit in each period, as the settlement has it."""
        case = self.case
        mw = self.dispatch.mw
        on = self.dispatch.on
        reserve_prices = np.array([self.reserve_price(t) for t in range(case.periods)])
        hourly = unit_prices(case, mw, self.lmps) * mw - valuation.hourly_value(case, mw, on)
        hourly += reserve_prices * reserves.spinning_mw(case, mw, on, self.dispatch.award_mw)
        hourly -= case.emission_price * valuation.hourly_emission(case, mw, on)
        transition_cost = transitions.transition_cost(case, on)
        own = hourly[self.i] + self.awards.hourly_profit
        return np.asarray(case.period_hours * own - transition_cost[self.i])

    def _best_gain(self) -> float:
        """The most that being on could add in this period alone, without a start or ramps."""
        case = self.case
        book = case.book
        k = self.order
        zones = case.units.zones_mw[self.i]
        reserve_limit_mw = valuation.reserve_limits_mw(case)[self.i, self.t]
        breakpoints = (
            book.blocks[book.block_start[k] : book.block_start[k + 1], 0],
            book.curves[book.curve_start[k] : book.curve_start[k + 1], 0],
            np.ravel(zones),
            [self.max_mw - reserve_limit_mw],
        )
        mw = np.concatenate([np.linspace(self.min_mw, self.max_mw, _TRIED_OUTPUTS), *breakpoints])
        mw = mw.clip(self.min_mw, self.max_mw)
        gain = self.price * mw - valuation.order_value(case, np.full(len(mw), k), mw)
        headroom_mw = np.minimum(self.max_mw - mw, reserve_limit_mw)
        reserve_price = self.reserve_price(self.t)
        gain += reserve_price * headroom_mw - self.awards.hourly_profit[self.t]
        gain += self.awards.best_profit(self.t, False, headroom_mw, reserve_price)
        gain += self.awards.best_profit(self.t, True, mw - self.min_mw, 0.0)
        charge = case.emission_price + self.result.emission_cap_price
        gain -= charge * valuation.emission_rate(case.units.emission[self.i], mw)
        allowed = np.ones(len(mw), dtype=bool)
        for from_mw, to_mw in zones:
            allowed &= (mw <= from_mw) | (mw >= to_mw)
        return float(case.period_hours * (gain[allowed] if allowed.any() else gain).max())

    def _commitment_costs(self) -> str:
        """In words, the costs and obligations of committing the unit in this period."""
        rules = self.case.commitment
        on = self.dispatch.on.copy()
        on[self.i, self.t] = True
        costs = []
        if cost := transitions.startup_cost(self.case, on)[self.i, self.t]:
            costs.append(f"its start-up cost of {cost:.6g}")
        if cost := transitions.shutdown_cost(self.case, on)[self.i, self.t + 1 : self.t + 2].sum():
            costs.append(f"its shut-down cost of {cost:.6g}")
        if not self._was_on and rules.min_up_hours[self.i] > self.case.period_hours:
            costs.append(f"staying on for {rules.min_up_hours[self.i]:g} h")
        return " and ".join(costs) or "what its limits would cost it in other periods"

    def _account_total(self, name: str) -> float:
        own = (a for a in self.result.settlement.accounts if a.id == self.case.units.ids[self.i])
        return sum(sum(getattr(account, name)) for account in own)
