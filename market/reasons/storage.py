"""Says why a storage unit does not charge or discharge more in a period.

One more MWh must be offset in another period, with the state of charge (SOC) within its limits
in between. The best such period sets the opportunity cost, and is given as the reason.
"""

import math
from collections.abc import Iterator

import numpy as np

from gridclear.market.case import Case, Flags, Floats
from gridclear.market.reasons.reserves import UnitAwards
from gridclear.market.reasons.tolerances import MW_TOLERANCE, PRICE_TOLERANCE
from gridclear.v1 import result_pb2 as pb

_DISCHARGE = 1
_CHARGE = -1
_NO_ROOM = "the market has no room for that"
_NEEDED_FOR_AWARDS = "its reserve awards need that power or state of charge"


class StorageReasons:
    """Storage unit `k` over the horizon, at the LMPs of its bus."""

    def __init__(self, case: Case, k: int, storage_mw: Floats, prices: Floats) -> None:
        units = self._units = case.stores
        self._k = k
        self.mw = storage_mw[k]
        self.prices = prices
        soc_mwh = units.level_mwh(storage_mw, case.period_hours)[k]
        self._min_mwh = np.full(case.periods, units.min_mwh[k])
        self._min_mwh[-1] = max(units.min_mwh[k], units.final_mwh[k])
        self._limit_mw = {_DISCHARGE: units.discharge_mw[k], _CHARGE: units.charge_mw[k]}
        tolerance_mwh = MW_TOLERANCE * max(case.period_hours, 1.0)
        # Whether the SOC at each period's end leaves room to discharge more, or to charge more.
        self._soc_allows = {
            _DISCHARGE: soc_mwh > self._min_mwh + tolerance_mwh,
            _CHARGE: soc_mwh < units.capacity_mwh[k] - tolerance_mwh,
        }
        # The value of one stored MWh, sold or bought, net of the offer price and the efficiency.
        sold = (prices - units.discharge_price[k]) * units.discharge_efficiency[k]
        bought = (prices - units.charge_price[k]) / units.charge_efficiency[k]
        self._value = {
            _DISCHARGE: np.where(self.mw < -MW_TOLERANCE, bought, sold),
            _CHARGE: np.where(self.mw > MW_TOLERANCE, sold, bought),
        }

    def reasons(self, t: int, awards: UnitAwards) -> list[pb.Reason]:
        offered = [d for d in (_DISCHARGE, _CHARGE) if self._limit_mw[d][t] > 0]
        if not offered:
            return [pb.Reason(kind=pb.REASON_KIND_OFF, message="It has no offer in this period.")]
        directions = [d for d in offered if d * self.mw[t] > MW_TOLERANCE] or offered
        limits = [reason for d in directions for reason in self._limits(t, d)]
        trades = [self._arbitrage(t, d) for d in directions if self._can_move(d)[t]]
        reasons = limits + [reason for reason in trades if reason is not None]
        for reason in reasons:
            if awards.exist and reason.kind == pb.REASON_KIND_BALANCING:
                reason.kind = pb.REASON_KIND_RESERVE_PRODUCT
                reason.message = reason.message.replace(_NO_ROOM, _NEEDED_FOR_AWARDS)
        for held in awards.holdings(t):
            holds_back = held.tight and held.margin > PRICE_TOLERANCE
            reasons.insert(0 if holds_back else len(reasons), held.reason(holds_back=holds_back))
        return reasons

    def _can_move(self, direction: int) -> Flags:
        return np.asarray(direction * self.mw < self._limit_mw[direction] - MW_TOLERANCE)

    def _limits(self, t: int, direction: int) -> Iterator[pb.Reason]:
        if not self._can_move(direction)[t]:
            text = f"It {'discharges' if direction == _DISCHARGE else 'charges'} at its maximum of "
            text += f"{self._limit_mw[direction][t]:g} MW, at a price of {self.prices[t]:.6g}."
            yield pb.Reason(kind=pb.REASON_KIND_AT_MAXIMUM, message=text)
        if self._soc_allows[direction][t]:
            return
        min_mwh = self._min_mwh[t]
        when = " by the period's end" * int(abs(self.mw[t]) > MW_TOLERANCE)
        if direction == _CHARGE:
            text = f"It is full{when}, at {self._units.capacity_mwh[self._k]:g} MWh."
        elif min_mwh > self._units.min_mwh[self._k]:
            text = f"It must end the horizon with {min_mwh:g} MWh."
        else:
            text = f"It is empty{when}"
            text += f", at its minimum of {min_mwh:g} MWh." if min_mwh else "."
        kind = pb.REASON_KIND_FULL if direction == _CHARGE else pb.REASON_KIND_EMPTY
        yield pb.Reason(kind=kind, message=text)

    def _offsetting_period(self, t: int, direction: int) -> tuple[int | None, float] | None:
        """The best period in which to offset one more MWh, and the value of that MWh there.

        The period is None if the final SOC takes the change. Returns None if nothing can.
        """
        later = self._soc_allows[direction][t:].cumprod()
        earlier = self._soc_allows[-direction][:t][::-1].cumprod()[::-1]
        reached = np.concatenate([earlier, [0], later[:-1]]).astype(bool)
        periods = np.flatnonzero(reached & self._can_move(-direction))
        costs = direction * self._value[-direction]
        # Of equal periods, those in which it trades come first, then the later ones.
        options: list[tuple[float, bool, bool, int | None]] = [
            (costs[s], direction * self.mw[s] <= MW_TOLERANCE, s < t, s) for s in periods.tolist()
        ]
        if later[-1]:
            options.append((0.0, True, True, None))
        if not options:
            return None
        cost, *_, s = min(options, key=lambda option: option[:3])
        return s, direction * float(cost)

    def _arbitrage(self, t: int, direction: int) -> pb.Reason | None:
        if (offset := self._offsetting_period(t, direction)) is None:
            return self._blocked(t, direction)
        s, value_there = offset
        value_here = float(self._value[direction][t])
        price = f"{self.prices[t]:.6g}"
        more = " more" * int(abs(self.mw[t]) > MW_TOLERANCE)
        selling = direction == _DISCHARGE
        verb = "sell" if selling else "buy"
        there = "" if s is None else f"period {s + 1}, where the price is {self.prices[s]:.6g}"
        if math.isclose(value_here, value_there, rel_tol=1e-4, abs_tol=PRICE_TOLERANCE):
            kind = pb.REASON_KIND_MARGINAL
            text = f"It is marginal: at a price of {price}, a stored MWh is worth {value_here:.6g}"
            text += f", as it is in {there}." if there else "."
        elif direction * (value_here - value_there) > 0:
            kind = pb.REASON_KIND_BALANCING
            text = f"It would gain if it could {verb}{more} at a price of {price}, "
            text += f"but {_NO_ROOM}."
        elif s is None:
            kind = pb.REASON_KIND_PRICED_OUT
            text = f"It does not {verb}{more}: a price of {price} does not meet its own, "
            text += "and energy left at the end is worth nothing."
        elif direction * self.mw[s] > MW_TOLERANCE:
            kind = pb.REASON_KIND_SAVING_ENERGY if selling else pb.REASON_KIND_SAVING_ROOM
            what = "energy" if selling else "room"
            text = f"It saves its {what} for {there}" if s > t else f"It used its {what} in {there}"
            text += f" against {price} now."
        else:
            kind = pb.REASON_KIND_PRICED_OUT
            text = f"It does not {verb}{more} at {price}: that energy would at best be "
            text += f"{'bought' if selling else 'sold'} in {there}, which does not pay."
        return pb.Reason(kind=kind, message=text, from_period=None if s is None else s + 1)

    def _blocked(self, t: int, direction: int) -> pb.Reason | None:
        """The reason when the SOC meets a limit before any period can offset a change."""
        s = t + int(self._soc_allows[direction][t:].argmin())
        if s == t:
            return None
        if direction == _CHARGE:
            text = f"It has no room to spare, as it is full in period {s + 1}."
            return pb.Reason(kind=pb.REASON_KIND_SAVING_ROOM, message=text, from_period=s + 1)
        text = f"It needs its energy to hold {self._min_mwh[s]:g} MWh in period {s + 1}."
        return pb.Reason(kind=pb.REASON_KIND_SAVING_ENERGY, message=text, from_period=s + 1)
