"""Which handler answers each RPC, and who may call it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gridclear.service.server.call import Call
from gridclear.service.server.handlers import (
    archives,
    auctions,
    markets,
    orders,
    reporting,
    reruns,
    results,
)
from gridclear.v1 import service_pb2

SERVICE = service_pb2.DESCRIPTOR.services_by_name["MarketService"]
OPERATORS = ("operator",)
EVERYONE = "operator", "participant"


class Route(NamedTuple):
    handler: Callable[[Any, Call], Any]
    roles: tuple[str, ...]


# The server does not start while an RPC of the contract is missing here.
ROUTES = {
    "Clear": Route(results.clear, OPERATORS),
    "OpenAuction": Route(auctions.open_auction, OPERATORS),
    "GetAuction": Route(auctions.get_auction, EVERYONE),
    "ListAuctions": Route(auctions.list_auctions, EVERYONE),
    "WatchAuction": Route(auctions.watch_auction, EVERYONE),
    "SubmitOrders": Route(orders.submit_orders, EVERYONE),
    "ListOrders": Route(orders.list_orders, EVERYONE),
    "GetResult": Route(results.get_result, EVERYONE),
    "WaitResult": Route(results.wait_result, EVERYONE),
    "Explain": Route(results.explain, EVERYONE),
    "UpdateLoad": Route(auctions.update_load, OPERATORS),
    "UpdateGrid": Route(auctions.update_grid, OPERATORS),
    "UpdateRequirements": Route(auctions.update_requirements, OPERATORS),
    "CloseAuction": Route(auctions.close_auction, OPERATORS),
    "CancelAuction": Route(auctions.cancel_auction, OPERATORS),
    "RetryAuction": Route(reruns.retry_auction, OPERATORS),
    "AcceptResult": Route(reruns.accept_result, OPERATORS),
    "Redispatch": Route(reruns.redispatch, OPERATORS),
    "Replay": Route(results.replay, OPERATORS),
    "ExportCase": Route(results.export_case, OPERATORS),
    "DefineMarket": Route(markets.define_market, OPERATORS),
    "GetMarket": Route(markets.get_market, EVERYONE),
    "ListMarkets": Route(markets.list_markets, EVERYONE),
    "ListEvents": Route(auctions.list_events, OPERATORS),
    "ReopenAuction": Route(auctions.reopen_auction, OPERATORS),
    "AddUnits": Route(auctions.add_units, OPERATORS),
    "GetStatus": Route(reporting.get_status, EVERYONE),
    "ListStatementLines": Route(reporting.list_statement_lines, EVERYONE),
    "ListPrices": Route(reporting.list_prices, EVERYONE),
    "ExportArchive": Route(archives.export_archive, OPERATORS),
    "ArchiveAuction": Route(archives.archive_auction, OPERATORS),
    "RestoreAuction": Route(archives.restore_auction, OPERATORS),
}
# In these calls an empty id means "any" or "the other kind of book".
IDS_OPTIONAL = (
    "ListAuctions",
    "ListEvents",
    "ListOrders",
    "SubmitOrders",
    "GetStatus",
    "ListStatementLines",
    "ListPrices",
)
# Even an operator makes these calls one at a time, as many at once would starve the submissions.
READ_WHOLE_DAYS = ("ListStatementLines", "ListPrices", "ExportArchive", "GetResult", "Explain")
