"""The status of all markets, and money and prices over a range of days."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import timedelta

from gridclear.service.errors import ServiceError
from gridclear.service.rules import orders, statements
from gridclear.service.rules.calendar import day_of
from gridclear.service.rules.ownership import owners
from gridclear.service.server.call import Call
from gridclear.service.store.operations import archives
from gridclear.service.store.records import auctions, holdings, versions
from gridclear.service.store.views import listing
from gridclear.service.store.views.selection import Selection
from gridclear.service.store.views.status import StatusReader
from gridclear.v1 import service_pb2 as pb
from gridclear.v1.auction_pb2 import Auction
from gridclear.v1.case_pb2 import Case


def get_status(request: pb.GetStatusRequest, call: Call) -> pb.GetStatusResponse:
    overdue_after = timedelta(seconds=call.app.settings.overdue_seconds)
    with call.app.database.read() as connection:
        now = call.app.store.clock()
        reader = StatusReader(connection, now, overdue_after, in_full=call.caller.is_operator)
        return pb.GetStatusResponse(markets=reader.read(request.market_id))


def _published(request: Selection, call: Call) -> tuple[list[Auction], str]:
    with call.app.database.read() as connection:
        return listing.list_published(connection, request)


def _owners(call: Call, found: list[Auction]) -> list[dict[str, list[str]]]:
    """For each auction, by unit, the participants that the caller may know of."""
    with call.app.database.read() as connection:
        known = holdings.read(connection) if call.caller.is_operator else call.caller.holdings
        return [owners(known, holdings.auction_time(connection, auction.id)) for auction in found]


def _require_known(
    request: Selection, call: Call, kind: str, name: str, ids: Callable[[Case], Iterable[str]]
) -> None:
    """Refuse a name that none of the market's auctions has among its `ids`."""
    if request.page_token:
        return
    with call.app.database.read() as connection:
        if not any(name in ids(frame) for frame in listing.frames(connection, request.market_id)):
            raise ServiceError.not_found(kind, name)


def list_statement_lines(
    request: pb.ListStatementLinesRequest, call: Call
) -> pb.ListStatementLinesResponse:
    found, token = _published(request, call)
    if request.unit:
        ever_owned = frozenset(holding.unit for holding in call.caller.holdings)
        replace(call.caller, units=ever_owned).require_units([request.unit])
        _require_known(request, call, "unit", request.unit, orders.unit_ids)
    database = call.app.database
    response = pb.ListStatementLinesResponse(next_page_token=token)
    for auction, names in zip(found, _owners(call, found), strict=True):
        # Totals that left out an archived day would be wrong without a word.
        auctions.require_unarchived(auction)
        units = None if call.caller.is_operator else set(names)
        if request.unit:
            units = {request.unit} if units is None else units & {request.unit}
        before: statements.Totals = {}
        day = day_of(auction).isoformat()
        for version in range(1, auction.version + 1):
            after = statements.totals(versions.get_result(database, auction.id, version), units)
            first = versions.first_period(database, auction.id, version)
            for unit, amounts in statements.changes(before, after).items():
                response.lines.add(
                    date=day,
                    auction_id=auction.id,
                    version=version,
                    from_period=first,
                    participant=", ".join(names.get(unit, ())),
                    unit=unit,
                ).MergeFrom(statements.line_of(amounts))
            before = after
    return response


def list_prices(request: pb.ListPricesRequest, call: Call) -> pb.ListPricesResponse:
    found, token = _published(request, call)
    if bus := request.bus:
        _require_known(request, call, "bus", bus, lambda case: (b.id for b in case.network.buses))
    response = pb.ListPricesResponse(next_page_token=token)
    for auction in found:
        if not auction.archive_sha256:
            result = versions.get_result(call.app.database, auction.id, auction.version)
        elif (kept := archives.prices_of(call.app.database, auction.id)) is not None:
            result = kept
        else:
            response.archived_auction_ids.append(auction.id)
            continue
        day = day_of(auction).isoformat()
        rows = statements.period_prices(auction, day, result, by_bus=request.by_bus, only_bus=bus)
        response.prices.extend(rows)
    return response
