"""The calls that every role may make."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import date

import grpc

from gridclear.market import InputWarning
from gridclear.service.client.channel import Connection, grpc_timeout
from gridclear.service.errors import ServiceError
from gridclear.v1 import service_pb2 as pb
from gridclear.v1.auction_pb2 import (
    AUCTION_STATE_UNSPECIFIED,
    Auction,
    AuctionState,
    Market,
    UnitOrders,
    Withdrawal,
)
from gridclear.v1.case_pb2 import Bid, Offer, ReserveOffer, StorageOffer
from gridclear.v1.records_pb2 import MarketStatus, PeriodPrice, StatementLine
from gridclear.v1.result_pb2 import Explanation, Result
from gridclear.v1.solve_pb2 import Progress

_RECONNECT_SECONDS = 0.25


def _day(day: date | None) -> str:
    return "" if day is None else str(day)


class ParticipantCalls(Connection):
    def get_auction(self, auction_id: str) -> Auction:
        """Get an auction's state and times.

        Args:
            auction_id: Id of the auction.

        Returns:
            The auction as it now stands.
        """
        return self._ask(self._stub.GetAuction, pb.GetAuctionRequest(auction_id=auction_id)).auction

    def list_auctions(
        self,
        *,
        market_id: str = "",
        state: AuctionState.ValueType = AUCTION_STATE_UNSPECIFIED,
        from_date: date | None = None,
        to_date: date | None = None,
        newest_first: bool = False,
    ) -> Iterator[Auction]:
        """List auctions in the order in which they opened.

        Args:
            market_id: Only this recurring market's auctions. Empty means all.
            state: Only auctions in this state. The default is any.
            from_date: The first delivery day to include.
            to_date: The last delivery day to include.
            newest_first: Whether to reverse the order.

        Yields:
            Each auction that matches.
        """
        request = pb.ListAuctionsRequest(
            market_id=market_id,
            state=state,
            from_date=_day(from_date),
            to_date=_day(to_date),
            newest_first=newest_first,
        )
        for page in self._pages(self._stub.ListAuctions, request):
            yield from page.auctions

    def watch_auction(self, auction_id: str, *, timeout: float | None = None) -> Iterator[Auction]:
        """Follow an auction until it is cleared, failed, held or cancelled.

        Args:
            auction_id: Id of the auction.
            timeout: The longest time to watch, in seconds. None means no limit.

        Yields:
            The auction now, and again when its state or the solver's progress changes.

        Raises:
            ServiceError: `DEADLINE_EXCEEDED` if `timeout` passes first.
        """
        request = pb.WatchAuctionRequest(auction_id=auction_id)
        timeout = grpc_timeout(timeout)
        stream = self._stub.WatchAuction(request, timeout=timeout, metadata=self._metadata)
        try:
            with self._translated():
                for response in stream:
                    yield response.auction
        finally:
            stream.cancel()

    def submit(
        self,
        auction_id: str = "",
        *,
        offers: Iterable[Offer] = (),
        bids: Iterable[Bid] = (),
        storage_offers: Iterable[StorageOffer] = (),
        reserve_offers: Iterable[ReserveOffer] = (),
        withdrawals: Iterable[Withdrawal] = (),
        market_id: str = "",
        request_id: str = "",
        validate_only: bool = False,
    ) -> pb.SubmitOrdersResponse:
        """Submit, replace or withdraw orders, all or nothing.

        An order replaces its unit's earlier order in the periods that it covers. After
        `UNAVAILABLE` or a timeout, repeat the call with the same `request_id`.

        Args:
            auction_id: Id of the auction. Give either this or `market_id`.
            offers: Generators' offers.
            bids: Customers' bids.
            storage_offers: Storage units' offers.
            reserve_offers: Any units' offers of reserve products. Each replaces only the offer of
                its own product.
            withdrawals: Orders to remove before the new ones go in.
            market_id: Id of a recurring market, to change its standing orders.
            request_id: A key of your choice. A repeated call with the same key is applied once.
            validate_only: Whether to make every check but change nothing.

        Returns:
            The receipt: the change's `sequence` in the event log, and its `accept_time`.

        Raises:
            ServiceError: `GATE_CLOSED` after gate closure or if the auction is cancelled;
                `PERMISSION_DENIED` if the token does not own one of the units.
        """
        request = pb.SubmitOrdersRequest(
            auction_id=auction_id,
            market_id=market_id,
            offers=offers,
            bids=bids,
            storage_offers=storage_offers,
            reserve_offers=reserve_offers,
            withdrawals=withdrawals,
            request_id=request_id,
            validate_only=validate_only,
        )
        return self._ask(self._stub.SubmitOrders, request)

    def list_orders(
        self, auction_id: str = "", *, market_id: str = "", unit: str = ""
    ) -> Iterator[UnitOrders]:
        """List an order book, unit by unit. A participant sees only the units that it owns.

        Args:
            auction_id: Id of the auction. Give either this or `market_id`.
            market_id: Id of a recurring market, to list its standing orders.
            unit: Only this unit's orders. Empty means all.

        Yields:
            The orders of each unit.

        Raises:
            ServiceError: `PERMISSION_DENIED` if the token does not own `unit`; `ARCHIVED` if the
                auction is archived.
        """
        request = pb.ListOrdersRequest(auction_id=auction_id, market_id=market_id, unit=unit)
        for page in self._pages(self._stub.ListOrders, request):
            yield from page.units

    def get_result(self, auction_id: str, *, version: int = 0) -> Result:
        """Get a published result without waiting.

        Args:
            auction_id: Id of the auction.
            version: The published version, from 1. 0 means the newest.

        Returns:
            The result. A participant gets the prices, and its own units' schedules and accounts.

        Raises:
            InfeasibleError: Nothing is published because the run found no schedule. A participant
                gets `RUN_FAILED` instead.
            ServiceError: `NO_RESULT`, `RESULT_HELD` or `RUN_FAILED` if nothing is published;
                `ARCHIVED` if the auction is archived.
        """
        request = pb.GetResultRequest(auction_id=auction_id, version=version)
        return self._ask(self._stub.GetResult, request).result

    def wait_result(
        self,
        auction_id: str,
        *,
        timeout: float | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> Result:
        """Wait until an auction has no run pending, and get its newest result.

        The wait outlasts a restart of the service.

        Args:
            auction_id: Id of the auction.
            timeout: The longest wait in seconds. None means no limit.
            progress: A function that is called with the state of the solve as it advances.

        Returns:
            The result. A participant gets the prices, and its own units' schedules and accounts.

        Raises:
            InfeasibleError: The run found no schedule. A participant gets `RUN_FAILED` instead.
            ServiceError: `DEADLINE_EXCEEDED` if `timeout` passes; `RUN_FAILED`, `RESULT_HELD`,
                `NO_RESULT` or `ARCHIVED` if the auction is failed, held, cancelled or archived.
        """
        began = time.monotonic()
        timeout = grpc_timeout(timeout)

        def left() -> float | None:
            return None if timeout is None else max(timeout - (time.monotonic() - began), 0.0)

        # A wrong address fails here at once, where the loop would take it for a restart.
        request = pb.GetAuctionRequest(auction_id=auction_id)
        self._call(self._stub.GetAuction, request, min(self._timeout, timeout or self._timeout))
        while True:
            if progress:
                # Whatever ends the stream, the call below reports it or waits it out.
                with suppress(ServiceError):
                    for auction in self.watch_auction(auction_id, timeout=left()):
                        if auction.progress.stage:
                            progress(auction.progress)
            try:
                waiting = pb.WaitResultRequest(auction_id=auction_id)
                return self._call(self._stub.WaitResult, waiting, left()).result
            except ServiceError as error:
                if error.code == grpc.StatusCode.DEADLINE_EXCEEDED:
                    problem = f"auction {auction_id!r} was not cleared within {timeout:g} s"
                    raise ServiceError("DEADLINE_EXCEEDED", problem) from None
                if error.code != grpc.StatusCode.UNAVAILABLE or left() == 0:
                    raise
            time.sleep(_RECONNECT_SECONDS)

    def explain(self, auction_id: str, unit: str, period: int, *, version: int = 0) -> Explanation:
        """Explain why a unit is dispatched as it is in one period of a cleared auction.

        Args:
            auction_id: Id of the auction.
            unit: Id of the generator, customer or storage unit.
            period: The period, from 1.
            version: The published version, from 1. 0 means the newest.

        Returns:
            The unit's power, the price that it faces, and the reasons, with the main one first.

        Raises:
            ServiceError: `PERMISSION_DENIED` if the token does not own the unit; `NO_RESULT` if
                nothing is published; `ARCHIVED` if the auction is archived.
        """
        request = pb.ExplainRequest(
            auction_id=auction_id, unit=unit, period=period, version=version
        )
        return self._ask(self._stub.Explain, request).explanation

    def get_market(self, market_id: str) -> Market:
        """Get a recurring market's definition.

        Args:
            market_id: Id of the market.

        Returns:
            The definition. Of the units in its case, a participant gets only its own.
        """
        return self._ask(self._stub.GetMarket, pb.GetMarketRequest(market_id=market_id)).market

    def list_markets(self) -> Iterator[Market]:
        """List the recurring markets in the order of their ids.

        Yields:
            Each definition. Its case has only the number and length of the periods.
        """
        for page in self._pages(self._stub.ListMarkets, pb.ListMarketsRequest()):
            yield from page.markets

    def status(self, *, market_id: str = "") -> list[MarketStatus]:
        """Get each market's next gate closure, its last result and whatever needs attention.

        Args:
            market_id: Only this recurring market. Empty means all.

        Returns:
            The status of each market.
        """
        request = pb.GetStatusRequest(market_id=market_id)
        return list(self._ask(self._stub.GetStatus, request).markets)

    def statement(
        self,
        from_date: date | None = None,
        to_date: date | None = None,
        *,
        market_id: str = "",
        unit: str = "",
    ) -> Iterator[StatementLine]:
        """List each unit's settlement over a range of days. A participant sees only its own.

        Args:
            from_date: The first delivery day to include.
            to_date: The last delivery day to include.
            market_id: Only this recurring market's auctions. Empty means all.
            unit: Only this unit. Empty means all.

        Yields:
            A line for each unit and auction, and one for what each re-dispatch changed for it.

        Raises:
            ServiceError: `PERMISSION_DENIED` if the token has never owned `unit`; `ARCHIVED` if
                an auction in the range is archived.
        """
        request = pb.ListStatementLinesRequest(
            market_id=market_id, from_date=_day(from_date), to_date=_day(to_date), unit=unit
        )
        for page in self._pages(self._stub.ListStatementLines, request):
            yield from page.lines

    def prices(
        self,
        from_date: date | None = None,
        to_date: date | None = None,
        *,
        market_id: str = "",
        by_bus: bool = False,
        bus: str = "",
    ) -> Iterator[PeriodPrice]:
        """List the published prices over a range of days, from each auction's newest version.

        On a network, a period's price is the load-weighted mean of the locational marginal prices
        (LMPs), unless `by_bus` or `bus` is given.

        Args:
            from_date: The first delivery day to include.
            to_date: The last delivery day to include.
            market_id: Only this recurring market's auctions. Empty means all.
            by_bus: Whether to list the LMP of every bus.
            bus: Id of the one bus whose LMPs to list.

        Yields:
            The prices of each period, or of each period and bus.

        Warns:
            InputWarning: An auction is left out because release 0.2 archived its prices with it.
        """
        request = pb.ListPricesRequest(
            market_id=market_id,
            from_date=_day(from_date),
            to_date=_day(to_date),
            by_bus=by_bus,
            bus=bus,
        )
        for page in self._pages(self._stub.ListPrices, request):
            for auction_id in page.archived_auction_ids:
                problem = "its prices were archived with it; restore it to list them"
                warnings.warn(f"{auction_id} is left out: {problem}", InputWarning, stacklevel=2)
            yield from page.prices
