"""Says which reserve products a unit holds, what they earn, and whether they hold it back."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridclear.market.audit import reserves
from gridclear.market.audit.dispatch import FullDispatch, read_requirement_prices
from gridclear.market.case import Case, Floats
from gridclear.market.reasons.tolerances import MW_TOLERANCE
from gridclear.v1 import result_pb2 as pb


class Holding(NamedTuple):
    """A unit's awards in one direction. If they are `tight`, they take all the room that it has."""

    down: bool
    mw: float
    margin: float  # what the last MW earns above its offer
    tight: bool
    text: str

    def reason(self, *, holds_back: bool, buying: bool = False) -> pb.Reason:
        """A buyer's up reserve is consumption that it can give up, so that keeps it high."""
        lead = "It holds"
        if holds_back:
            lead = "It is held back for" if self.down == buying else "It keeps room to go down, for"
        return pb.Reason(kind=pb.REASON_KIND_RESERVE_PRODUCT, message=f"{lead} {self.text}.")


class UnitAwards:
    """Those of account `i`: a generator, a customer or a storage unit."""

    def __init__(self, case: Case, result: pb.Result, dispatch: FullDispatch, i: int) -> None:
        self._case = case
        self._dispatch = dispatch
        self._i = i
        self._own = np.flatnonzero(case.reserves.unit == i).tolist()
        self.prices = case.reserves.award_prices(read_requirement_prices(case, result))

    @property
    def exist(self) -> bool:
        return bool(self._dispatch.award_mw[self._own].any())

    @cached_property
    def hourly_profit(self) -> Floats:
        """By period."""
        mw = self._dispatch.award_mw
        return np.asarray(
            (self.prices * mw - reserves.hourly_cost(self._case, mw))[self._own].sum(axis=0)
        )

    def holdings(self, t: int) -> list[Holding]:
        return [held for down in (False, True) if (held := self._holding(t, down))]

    def offered(self, t: int, down: bool) -> list[int]:
        given = self._case.reserves
        return [
            k
            for k in self._own
            if given.down[given.product[k]] == down and given.offer_at[k, t] >= 0
        ]

    def _holding(self, t: int, down: bool) -> Holding | None:
        given = self._case.reserves
        mw = self._dispatch.award_mw[:, t]
        if not (held := [k for k in self.offered(t, down) if mw[k] > MW_TOLERANCE]):
            return None
        parts, margins = [], []
        for k in held:
            from_mw, _, asked = given.offers[given.offer_at[k, t]].T
            price = self.prices[k, t]
            margins.append(price - asked[from_mw < mw[k] - MW_TOLERANCE / 2][-1])
            parts.append(f"{mw[k]:.6g} MW of {given.product_ids[given.product[k]]} at {price:.6g}")
        earned = self._case.period_hours * float(self.prices[held, t] @ mw[held])
        text = f"{' and '.join(parts)} per MW and hour, which earns {earned:.6g} in this period"
        total_mw = float(mw[held].sum())
        return Holding(down, total_mw, min(margins), self.fill_its_room(t, down), text)

    def fill_its_room(self, t: int, down: bool) -> bool:
        case = self._case
        offered = self.offered(t, down)
        mw = self._dispatch.award_mw[offered, t].sum()
        if mw >= reserves.room_mw(case, self._dispatch, down)[self._i, t] - MW_TOLERANCE:
            return True
        if (k := self._i - len(case.units.ids)) < 0:
            return False
        level_mwh = case.stores.level_mwh(self._dispatch.storage_mw, case.period_hours)
        needed_mwh, spare_mwh = reserves.sustain_mwh(case, self._dispatch.award_mw, level_mwh, down)
        sustains = case.reserves.sustain_minutes[case.reserves.product[offered]].any()
        return bool(sustains and needed_mwh[k, t] >= spare_mwh[k, t] - MW_TOLERANCE)

    def best_profit(self, t: int, down: bool, room_mw: Floats, forgone: float) -> Floats:
        """What a running generator could earn in an hour with each of some amounts of room.

        Each MW that it holds costs it `forgone` besides its offer.
        """
        given = self._case.reserves
        running = np.ones_like(self._dispatch.on)
        blocks = sorted(
            (asked + forgone - self.prices[k, t], given.response_minutes[given.product[k]], mw)
            for k in self.offered(t, down)
            for _, mw, asked in given.offers[given.offer_at[k, t]].tolist()
        )
        left_mw = {
            minutes: reserves.reach_mw(self._case, running, down, minutes)[self._i, t]
            for minutes in {block[1] for block in blocks} - {np.inf}
        }
        profit = np.zeros(len(room_mw))
        for loss, minutes, size_mw in (block for block in blocks if block[0] < 0):
            later = [time for time in left_mw if time >= minutes]
            mw = min([size_mw, *(left_mw[time] for time in later)])
            left_mw |= {time: left_mw[time] - mw for time in later}
            profit -= loss * room_mw.clip(0.0, mw)
            room_mw = room_mw - mw
        return profit
