"""Opening, reading and steering auctions."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from gridclear.market import InvalidInputError
from gridclear.market.checks.fields import check_number
from gridclear.service.errors import ServiceError, refuse
from gridclear.service.rules import orders
from gridclear.service.rules.order_rules import check_first_orders, check_terms
from gridclear.service.server.call import Call
from gridclear.service.store.operations import forecasts, repairs
from gridclear.service.store.records import auctions, events, markets
from gridclear.service.store.records.events import Change
from gridclear.service.store.views import listing
from gridclear.solvers import check_options
from gridclear.v1 import service_pb2 as pb
from gridclear.v1.auction_pb2 import Auction
from gridclear.v1.case_pb2 import Case

_POLL_SECONDS = 0.5


def _instant(request: Any, field: str) -> datetime:
    if not request.HasField(field):
        raise InvalidInputError.at(field, "is required")
    try:
        moment: datetime = getattr(request, field).ToDatetime(UTC)
    except (ValueError, OverflowError):
        raise InvalidInputError.at(field, "is not a valid time") from None
    return moment


def open_auction(request: pb.OpenAuctionRequest, call: Call) -> pb.OpenAuctionResponse:
    gate = _instant(request, "gate_closure_time")
    check_terms(request.case, request.price_limits)
    check_first_orders(request.case, request.price_limits, "case.", started=True)
    check_options(request.options)
    auction = Auction(id=request.auction_id, price_limits=request.price_limits)
    auction.gate_closure_time.FromDatetime(gate)
    if request.HasField("max_gap"):
        refuse(check_number("max_gap", request.max_gap, 0.0, 1.0))
        auction.max_gap = request.max_gap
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
        auctions.require_ahead(change, gate)
        markets.require_free_id(change.connection, auction.id)
        return auctions.create(change, auction, frame, book, request.options)

    return pb.OpenAuctionResponse(auction=call.change(apply))


def get_auction(request: pb.GetAuctionRequest, call: Call) -> pb.GetAuctionResponse:
    return pb.GetAuctionResponse(auction=call.caller.auction_view(call.auction()))


def list_auctions(request: pb.ListAuctionsRequest, call: Call) -> pb.ListAuctionsResponse:
    with call.app.database.read() as connection:
        found, token = auctions.list_auctions(connection, request)
        views = [call.caller.auction_view(listing.shown(connection, a)) for a in found]
    return pb.ListAuctionsResponse(auctions=views, next_page_token=token)


def follow(call: Call) -> Iterator[Auction]:
    """The auction each time it may have changed, until no run is pending."""
    app = call.app
    with call.waiting():
        revision = app.store.revision
        auction = call.auction()
        while call.context.is_active():
            yield auction
            if auction.state not in auctions.PENDING:
                return
            if app.stopping.is_set():
                raise ServiceError("SHUTTING_DOWN", "the service is shutting down; call again")
            app.store.wait(revision, _POLL_SECONDS)
            call.check_access()
            revision = app.store.revision
            auction = app.shared_auction(auction.id)
    raise ServiceError("CANCELLED", "the caller has gone")


def watch_auction(request: pb.WatchAuctionRequest, call: Call) -> Iterator[pb.WatchAuctionResponse]:
    sent = None
    for view in map(call.caller.auction_view, follow(call)):
        if view != sent:
            yield pb.WatchAuctionResponse(auction=(sent := view))


def update_load(request: pb.UpdateLoadRequest, call: Call) -> pb.UpdateLoadResponse:
    if not request.load_mw:
        raise InvalidInputError.at("load_mw", "is required; give 0 for no load")
    auction = call.change(lambda c: forecasts.update_load(c, request.auction_id, request.load_mw))
    return pb.UpdateLoadResponse(auction=auction)


def update_grid(request: pb.UpdateGridRequest, call: Call) -> pb.UpdateGridResponse:
    if not request.grid.ListFields():
        raise InvalidInputError.at("grid", "has no bus loads, line outages or link capacities")
    auction = call.change(lambda c: forecasts.update_grid(c, request.auction_id, request.grid))
    return pb.UpdateGridResponse(auction=auction)


def update_requirements(
    request: pb.UpdateRequirementsRequest, call: Call
) -> pb.UpdateRequirementsResponse:
    if not (changes := request.requirements):
        raise InvalidInputError.at("requirements", "are required")
    auction = call.change(lambda c: forecasts.update_requirements(c, request.auction_id, changes))
    return pb.UpdateRequirementsResponse(auction=auction)


def close_auction(request: pb.CloseAuctionRequest, call: Call) -> pb.CloseAuctionResponse:
    auction = call.change(
        lambda c: listing.shown(c.connection, auctions.close(c, request.auction_id))
    )
    return pb.CloseAuctionResponse(auction=auction)


def cancel_auction(request: pb.CancelAuctionRequest, call: Call) -> pb.CancelAuctionResponse:
    auction = call.change(lambda c: auctions.cancel(c, request.auction_id, request.reason))
    return pb.CancelAuctionResponse(auction=auction)


def reopen_auction(request: pb.ReopenAuctionRequest, call: Call) -> pb.ReopenAuctionResponse:
    gate = _instant(request, "gate_closure_time") if request.HasField("gate_closure_time") else None
    auction = call.change(lambda c: repairs.reopen(c, request.auction_id, gate, request.reason))
    return pb.ReopenAuctionResponse(auction=auction)


def add_units(request: pb.AddUnitsRequest, call: Call) -> pb.AddUnitsResponse:
    units = Case(periods=1, **{kind.units: getattr(request, kind.units) for kind in orders.KINDS})
    if not orders.all_units(units):
        raise InvalidInputError.at(
            "generators", "the request has no generators, customers or storage units"
        )
    auction = call.change(lambda change: repairs.add_units(change, request.auction_id, units))
    return pb.AddUnitsResponse(auction=auction)


def list_events(request: pb.ListEventsRequest, call: Call) -> pb.ListEventsResponse:
    with call.app.database.read() as connection:
        if request.auction_id:
            auctions.get(connection, request.auction_id)
        found, token = events.list_events(connection, request)
    return pb.ListEventsResponse(events=found, next_page_token=token)
