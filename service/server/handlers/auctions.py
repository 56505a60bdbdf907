"""Opening, reading and steering auctions."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from gridclear.market import InvalidInputError
from gridclear.service.errors import ServiceError
from gridclear.service.rules import orders
from gridclear.service.rules.redispatch import carried_over, revised_case
from gridclear.service.server.call import Call
from gridclear.service.store import auctions, events, markets
from gridclear.service.store.events import Change
from gridclear.service.store.versions import published_task
from gridclear.solvers import check_options
from gridclear.v1 import service_pb2 as pb
from gridclear.v1.auction_pb2 import Auction, OrderChanges

_POLL_SECONDS = 0.5


def _instant(request: pb.OpenAuctionRequest, field: str) -> datetime:
    if not request.HasField(field):  # type: ignore[arg-type]
        raise InvalidInputError.at(field, "is required")
    try:
        moment: datetime = getattr(request, field).ToDatetime(UTC)
    except (ValueError, OverflowError):
        raise InvalidInputError.at(field, "is not a valid time") from None
    return moment


def open_auction(request: pb.OpenAuctionRequest, call: Call) -> pb.OpenAuctionResponse:
    gate = _instant(request, "gate_closure_time")
    orders.check_terms(request.case, request.price_limits)
    check_options(request.options)
    auction = Auction(id=request.auction_id, price_limits=request.price_limits)
    auction.gate_closure_time.FromDatetime(gate)
    if request.HasField("delivery_start_time"):
        start = _instant(request, "delivery_start_time")
        period = timedelta(minutes=request.case.period_minutes or 60)
        if (datetime.max.replace(tzinfo=UTC) - start) / period < request.case.periods:
            raise InvalidInputError.at("delivery_start_time", "the periods run past the year 9999")
        for k in range(request.case.periods):
            auction.period_start_times.add().FromDatetime(start + k * period)
    frame, book = orders.split(request.case)

    def apply(change: Change) -> Auction:
        if change.is_repeat():
            return auctions.get(change.connection, auction.id)
        if gate <= change.now:
            problem = f"has passed; the service's time is {change.now:%Y-%m-%dT%H:%M:%SZ}"
            raise InvalidInputError.at("gate_closure_time", problem)
        markets.require_free_id(change.connection, auction.id)
        return auctions.create(change, auction, frame, book, request.options)

    return pb.OpenAuctionResponse(auction=call.change(apply))


def get_auction(request: pb.GetAuctionRequest, call: Call) -> pb.GetAuctionResponse:
    return pb.GetAuctionResponse(auction=call.caller.auction_view(call.auction()))


def list_auctions(request: pb.ListAuctionsRequest, call: Call) -> pb.ListAuctionsResponse:
    with call.parts.database.read() as connection:
        found, token = auctions.list_auctions(connection, request)
    views = map(call.caller.auction_view, found)
    return pb.ListAuctionsResponse(auctions=views, next_page_token=token)


def follow(call: Call) -> Iterator[Auction]:
    """The auction each time it may have changed, until no run is pending."""
    parts = call.parts
    with call.waiting():
        revision, auction = parts.ledger.revision, call.auction()
        while call.context.is_active():
            yield auction
            if auction.state not in auctions.PENDING:
                return
            if parts.stopping.is_set():
                raise ServiceError("SHUTTING_DOWN", "the service is shutting down; call again")
            parts.ledger.wait(revision, _POLL_SECONDS)
            call.check_access()
            revision, auction = parts.ledger.revision, parts.shared_auction(auction.id)
    raise ServiceError("CANCELLED", "the caller has gone")


def watch_auction(request: pb.WatchAuctionRequest, call: Call) -> Iterator[pb.WatchAuctionResponse]:
    sent = None
    for view in map(call.caller.auction_view, follow(call)):
        if view != sent:
            yield pb.WatchAuctionResponse(auction=(sent := view))


def update_load(request: pb.UpdateLoadRequest, call: Call) -> pb.UpdateLoadResponse:
    if not request.load_mw:
        raise InvalidInputError.at("load_mw", "is required; give 0 for no load")
    auction = call.change(lambda c: auctions.update_load(c, request.auction_id, request.load_mw))
    return pb.UpdateLoadResponse(auction=auction)


def close_auction(request: pb.CloseAuctionRequest, call: Call) -> pb.CloseAuctionResponse:
    auction = call.change(lambda change: auctions.close(change, request.auction_id))
    return pb.CloseAuctionResponse(auction=auction)


def cancel_auction(request: pb.CancelAuctionRequest, call: Call) -> pb.CancelAuctionResponse:
    auction = call.change(lambda c: auctions.cancel(c, request.auction_id, request.reason))
    return pb.CancelAuctionResponse(auction=auction)


def retry_auction(request: pb.RetryAuctionRequest, call: Call) -> pb.RetryAuctionResponse:
    check_options(request.options)
    auction = call.change(lambda change: auctions.retry(change, request))
    return pb.RetryAuctionResponse(auction=auction)


def _first_period(auction: Auction, asked: int, now: datetime) -> int:
    starts = [start.ToDatetime(UTC) for start in auction.period_start_times]
    if not asked and not starts:
        raise InvalidInputError.at("from_period", "is required, as the periods have no times")
    first = asked or 1 + sum(start < now for start in starts)
    if not 1 <= first <= auction.periods:
        problem = f"must be from 1 to {auction.periods}" if asked else "every period has begun"
        raise InvalidInputError.at("from_period", problem)
    if starts and starts[first - 1] + timedelta(minutes=auction.period_minutes) <= now:
        raise InvalidInputError.at("from_period", f"period {first} has ended, so it is fixed")
    return first


def redispatch(request: pb.RedispatchRequest, call: Call) -> pb.RedispatchResponse:
    if call.change(Change.is_repeat, announce=False):
        return pb.RedispatchResponse(auction=call.auction())
    seen = call.auction()
    auctions.require_redispatchable(seen)
    first = _first_period(seen, request.from_period, call.parts.ledger.clock())
    case = published_task(call.parts.database, seen.id, seen.version).case
    with call.parts.database.read() as connection:
        attempt = auctions.get_terms(connection, seen.id).revised_case
    if attempt is not None:
        # A unit that has tripped must not be scheduled because the first try found no schedule.
        case = carried_over(case, attempt, first)
    case = revised_case(case, request, first, seen.price_limits)

    def apply(change: Change) -> Auction:
        if change.is_repeat():
            return auctions.get(change.connection, seen.id)
        change.record(
            "redispatch",
            auction_id=seen.id,
            summary=f"from period {first}" + (f": {request.reason}" if request.reason else ""),
            load_mw=request.load_mw,
            changes=OrderChanges(
                offers=request.offers, bids=request.bids, withdrawals=request.withdrawals
            ),
        )
        return auctions.queue_redispatch(change, seen, first, case)

    return pb.RedispatchResponse(auction=call.change(apply))


def list_events(request: pb.ListEventsRequest, call: Call) -> pb.ListEventsResponse:
    with call.parts.database.read() as connection:
        found, token = events.list_events(connection, request)
    return pb.ListEventsResponse(events=found, next_page_token=token)
