"""Running an auction again: a retry, and a re-dispatch; or accepting what it has found."""

from datetime import UTC, datetime, timedelta

from gridclear.market import InvalidInputError
from gridclear.service.rules import orders, unit_notes
from gridclear.service.rules.ramp_relaxation import restore_limits
from gridclear.service.rules.redispatch import reset_start, revised_case, with_failed_attempt
from gridclear.service.rules.requirement_relaxation import set_must_run
from gridclear.service.server.call import Call
from gridclear.service.store.operations import repairs, runs
from gridclear.service.store.records import auctions
from gridclear.service.store.records.events import Change
from gridclear.service.store.records.versions import published_task
from gridclear.solvers import check_options
from gridclear.v1 import service_pb2 as pb
from gridclear.v1.auction_pb2 import Auction


def retry_auction(request: pb.RetryAuctionRequest, call: Call) -> pb.RetryAuctionResponse:
    check_options(request.options)
    auction = call.change(lambda change: repairs.retry(change, request))
    return pb.RetryAuctionResponse(auction=auction)


def accept_result(request: pb.AcceptResultRequest, call: Call) -> pb.AcceptResultResponse:
    auction = call.change(lambda c: runs.accept(c, request.auction_id, request.run, request.reason))
    return pb.AcceptResultResponse(auction=auction)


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
    first = _first_period(seen, request.from_period, call.app.store.clock())
    case = published_task(call.app.database, seen.id, seen.version).case
    # What the last run relaxed is required again.
    published = call.app.result(seen.id, seen.version)
    set_must_run(case, unit_notes.waived_must_run(case, published, first), must_run=True)
    with call.app.database.read() as connection:
        frame, _, attempt = auctions.get_terms(connection, seen.id)
    if attempt is not None:
        # A unit that has tripped must not be scheduled because the first try found no schedule.
        case = with_failed_attempt(case, attempt, first)
    restore_limits(case, frame)
    if first == 1:
        reset_start(case, frame)
    changes = orders.changes_in(request)
    case = revised_case(
        case, changes, request.load_mw, first, seen.price_limits, request.grid, request.requirements
    )

    def apply(change: Change) -> Auction:
        if change.is_repeat():
            return auctions.get(change.connection, seen.id)
        change.record(
            "redispatch",
            auction_id=seen.id,
            summary=f"from period {first}" + (f": {request.reason}" if request.reason else ""),
            load_mw=request.load_mw,
            changes=orders.changes_in(request),
            grid=request.grid if request.grid.ListFields() else None,
            requirements=request.requirements,
        )
        return auctions.queue_redispatch(change, seen, first, case)

    return pb.RedispatchResponse(auction=call.change(apply))
