"""Each market's next gate and last result, and what about it needs attention."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import sqlalchemy as sa

from gridclear.service.rules.calendar import day_id
from gridclear.service.store.db import schema
from gridclear.service.store.records import auctions, markets
from gridclear.service.store.records.auctions import CANCELLED, CLEARED, CLOSED, FAILED, HELD, OPEN
from gridclear.service.store.views import days, listing, outdated
from gridclear.service.store.views.overview import overviews
from gridclear.service.store.views.selection import require_market
from gridclear.v1.auction_pb2 import Auction
from gridclear.v1.records_pb2 import Concern, LastResult, MarketStatus

_ROW = schema.auctions.c
_MAX_AUCTIONS = 20
_TRIFLE_MWH = 1e-3
_OUTDATED = (
    "the day before no longer ends in the state that it starts from; re-dispatch it from period 1"
)
# A key figure of a current result, the value above which it needs attention, and the message.
_THRESHOLDS = (
    ("unserved_mwh", _TRIFLE_MWH, "it leaves {:,.6g} MWh unserved"),
    ("surplus_mwh", _TRIFLE_MWH, "it has {:,.6g} MWh of surplus"),
    (
        "reserve_shortage_mwh",
        _TRIFLE_MWH,
        "its spinning reserve is short by {:,.6g} MW times hours",
    ),
    ("uplift_ratio", 0.05, "its make-whole payments are {:.0%} of the money for energy"),
    ("payment_gap_ratio", 0.01, "its optimality gap is {:.1%} of what demand pays"),
    ("unproven", 0, "it has no proven bound, or its prices have not converged"),
    ("overruled_ramps", 0, "it relaxes {} of the units' terms, such as ramp limits; see its notes"),
)


def _warnings(figures: dict[str, Any]) -> Iterator[str]:
    for name, threshold, words in _THRESHOLDS:
        if (value := figures.get(name, 0)) > threshold:
            yield words.format(value)
    for name, mwh in figures.get("requirement_shortage_mwh", {}).items():
        if mwh > _TRIFLE_MWH:
            yield f"its reserve requirement {name} is short by {mwh:,.6g} MW times hours"


class StatusReader:
    """Without `in_full`, it leaves out totals and the reasons for failures."""

    def __init__(
        self, connection: sa.Connection, now: datetime, overdue_after: timedelta, *, in_full: bool
    ) -> None:
        self._connection = connection
        self._now = now
        self._in_full = in_full
        self._overdue_before = now - overdue_after

    def read(self, only_market: str) -> Iterator[MarketStatus]:
        require_market(self._connection, only_market)
        results = list(days.current_results(self._connection, self._now)) if self._in_full else []
        for market_id, seen in sorted(overviews(self._connection).items()):
            if only_market not in ("", market_id) or not (market_id or seen.states):
                continue
            status = MarketStatus(market_id=market_id, concerns=self._concerns(market_id))
            if seen.next_gate:
                status.next_gate_time.FromDatetime(seen.next_gate)
                status.next_auction_id = self._closing_at(market_id, seen.next_gate)
            if seen.figures:
                status.last_result.CopyFrom(self._last_result(market_id, seen.figures))
            for figures in (r.figures for r in results if r.market_id == market_id):
                auction_id = figures.get("auction_id", status.last_result.auction_id)
                status.concerns.extend(
                    Concern(auction_id=auction_id, message=text) for text in _warnings(figures)
                )
            yield status

    def _closing_at(self, market_id: str, gate: datetime) -> str:
        is_next = _ROW.market_id == market_id, _ROW.state == OPEN, _ROW.due == gate
        opened = self._connection.scalar(sa.select(_ROW.id).where(*is_next).limit(1))
        day = markets.day_to_open(self._connection, market_id) if market_id else None
        return opened or (day_id(market_id, day) if day else "")

    def _last_result(self, market_id: str, figures: dict[str, Any]) -> LastResult:
        named = ("auction_id", "version", "price_min", "price_mean", "price_max")
        last = LastResult(**{name: figures[name] for name in named if name in figures})
        published = datetime.fromtimestamp(figures["last_success_timestamp_seconds"], UTC)
        last.publish_time.FromDatetime(published)
        if not last.auction_id:  # older figures do not name their auction
            cleared = sa.select(_ROW.auction).where(
                _ROW.market_id == market_id, _ROW.state == CLEARED
            )
            if data := self._connection.scalar(cleared.order_by(_ROW.due.desc()).limit(1)):
                auction = Auction.FromString(data)
                last.auction_id = auction.id
                last.version = auction.version
        return last

    def _concerns(self, market_id: str) -> Iterator[Concern]:
        concerns = days.concerns(self._now, self._overdue_before)
        died = _ROW.state.in_(auctions.PENDING) & (_ROW.lost_leases > 0)
        unusual = sa.or_(*concerns.values(), _ROW.state == CLOSED, died)
        query = sa.select(_ROW.auction, _ROW.due, concerns["overdue"], _ROW.lost_leases)
        query = query.order_by(_ROW.sequence.desc())
        query = query.where(_ROW.market_id == market_id, unusual).limit(_MAX_AUCTIONS + 1)
        rows = self._connection.execute(query).all()
        for data, due, overdue, lost_leases in rows[:_MAX_AUCTIONS]:
            auction = Auction.FromString(data)
            for message in self._messages(auction, due if overdue else None, lost_leases):
                yield Concern(auction_id=auction.id, message=message)
        if len(rows) > _MAX_AUCTIONS:
            yield Concern(message="older auctions may need attention too")
        if market_id and self._in_full:
            for auction in outdated.outdated_days(self._connection, market_id, self._now):
                yield Concern(auction_id=auction.id, message=_OUTDATED)

    def _messages(
        self, auction: Auction, missed: datetime | None, lost_leases: int
    ) -> Iterator[str]:
        if auction.state == FAILED:
            what = "its re-dispatch failed" if auction.version else "it failed"
            why = " ".join(auction.failure.splitlines()[:2])
            yield f"{what}: {why}" if self._in_full else what
        elif auction.state == HELD:
            what = f"its {'re-dispatch' if auction.version else 'result'} is held for an operator"
            yield f"{what}: {auction.hold_reason}" if self._in_full else what
        elif auction.state == CANCELLED:
            yield "it is cancelled, and its day is still ahead"
        elif auction.state == CLOSED and listing.blocker(self._connection, auction):
            yield f"it waits for {listing.shown(self._connection, auction).waiting_for}"
        elif missed:
            state = auctions.state_name(auction.state)
            yield f"it is still {state}, and was due at {missed:%Y-%m-%dT%H:%M:%SZ}"
        if lost_leases and self._in_full:
            yield f"the service died in {lost_leases} of its runs"
