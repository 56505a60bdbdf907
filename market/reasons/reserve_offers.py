"""Says why a unit's reserve offers did not win, or did not win in full."""

from collections.abc import Iterator

import numpy as np

from gridclear.market.audit import reserves
from gridclear.market.audit.dispatch import FullDispatch
from gridclear.market.case import Case
from gridclear.market.reasons.reserves import UnitAwards
from gridclear.market.reasons.tolerances import MW_TOLERANCE, PRICE_TOLERANCE
from gridclear.v1 import result_pb2 as pb


class UnawardedOffers:
    """Those of account `i` in period `t`."""

    def __init__(
        self, case: Case, dispatch: FullDispatch, awards: UnitAwards, i: int, t: int
    ) -> None:
        self._case = case
        self._dispatch = dispatch
        self._awards = awards
        self._i = i
        self._t = t

    def reasons(self) -> Iterator[pb.Reason]:
        given = self._case.reserves
        for k in (k for down in (False, True) for k in self._awards.offered(self._t, down)):
            from_mw, size_mw, asked = given.offers[given.offer_at[k, self._t]].T
            mw = self._dispatch.award_mw[k, self._t]
            if not len(left := asked[from_mw + size_mw > mw + MW_TOLERANCE]):
                continue
            why = self._barred(k) or self._outbid(k, left[0]) or self._limited(k)
            text = f"Its offer of {given.product_ids[given.product[k]]} wins "
            text += f"{'no more' if mw > MW_TOLERANCE else 'nothing'}: {why}."
            yield pb.Reason(kind=pb.REASON_KIND_RESERVE_NOT_AWARDED, message=text)

    def _barred(self, k: int) -> str:
        """Why it may hold none of that product, whatever the price; or else empty."""
        case, i, t = self._case, self._i, self._t
        product = case.reserves.product[k]
        if (store := i - len(case.units.ids)) >= 0:
            has_order = case.stores.charge_mw[store, t] + case.stores.discharge_mw[store, t] > 0
        else:
            has_order = case.book.order_at[i, t] >= 0
        if not has_order:
            return "reserve needs an energy order in the same period"
        bus = np.append(case.units.bus, case.stores.bus)[i]
        if case.reserve_must_reach_load and case.network and not case.network.reaches_load[bus, t]:
            return "its bus is cut off from the load"
        if store >= 0 or self._dispatch.on[i, t]:
            return ""
        if not case.reserves.offline[product]:
            return "only a unit that is on may hold that product"
        start, response = case.commitment.start_minutes[i], case.reserves.response_minutes[product]
        if start == np.inf:
            return "it is off, and has no start_minutes"
        if start > response:
            return f"it takes {start:g} minutes to start, and the product is due in {response:g}"
        if reserves.room_mw(case, self._dispatch, False)[i, t] <= 0:
            return "its minimum down time, start-up limit or reserve limit rules that out"
        return ""

    def _outbid(self, k: int, asked: float) -> str:
        price = self._awards.prices[k, self._t]
        if asked > price + PRICE_TOLERANCE:
            return f"it asks {asked:g}, and the price is {price:.6g}"
        if asked >= price - PRICE_TOLERANCE:
            return f"it asks the price of {price:.6g}, at which no more is needed"
        return ""

    def _limited(self, k: int) -> str:
        """What stops an offer that is below the price."""
        case, dispatch, place = self._case, self._dispatch, (self._i, self._t)
        down = bool(case.reserves.down[case.reserves.product[k]])
        response = case.reserves.response_minutes[case.reserves.product[k]]
        if self._i < len(case.units.ids):
            for minutes, due_mw in reserves.due_mw(case, dispatch.award_mw, down):
                reach_mw = reserves.reach_mw(case, dispatch.on, down, minutes)[place]
                if minutes >= response and due_mw[place] >= reach_mw - MW_TOLERANCE:
                    return f"its ramp limit allows {reach_mw:.6g} MW in {minutes:g} minutes"
        if self._awards.fill_its_room(self._t, down):
            what = "power" if self._i < len(case.units.ids) else "power, its state of charge"
            return f"its {what} and its other awards leave no room"
        return "it is below the price, but the market has no need for more"
