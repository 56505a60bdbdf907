"""The calls that only operators may make, which complete the client."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path

from google.protobuf.timestamp_pb2 import Timestamp

from gridclear.market import Case, InvalidInputError
from gridclear.service.client import archive_files
from gridclear.service.client.participant import ParticipantCalls
from gridclear.v1 import case_pb2
from gridclear.v1 import service_pb2 as pb
from gridclear.v1.auction_pb2 import (
    Auction,
    Event,
    GridChanges,
    Market,
    PriceLimits,
    RequirementChange,
    Withdrawal,
)
from gridclear.v1.result_pb2 import BusExplanation, Result
from gridclear.v1.solve_pb2 import SolveOptions


def _message(case: Case | case_pb2.Case) -> case_pb2.Case:
    return case.to_message() if isinstance(case, Case) else case


def _timestamp(name: str, moment: datetime | None) -> Timestamp | None:
    if moment is None:
        return None
    if moment.utcoffset() is None:
        raise InvalidInputError.at(name, "needs a time zone")
    stamp = Timestamp()
    stamp.FromDatetime(moment)
    return stamp


class Client(ParticipantCalls):
    """A connection to `gridclear serve`, which threads may share.

    Use it in a `with` statement, or call `close`. Methods marked "Operators only" refuse a
    participant's token. Any call may raise the errors below; a method lists only its own.

    Raises:
        InvalidInputError: An argument is malformed or breaks a market rule.
        InfeasibleError: The market has no feasible schedule, or none was found.
        ServiceError: The call was refused or failed for another `reason`, such as `NOT_FOUND`,
            `UNAUTHENTICATED`, `PERMISSION_DENIED`, `RATE_LIMITED` or `UNAVAILABLE`.
    """

    def clear(
        self,
        case: Case | case_pb2.Case,
        options: SolveOptions | None = None,
        *,
        timeout: float | None = None,
    ) -> Result:
        """Clear a case on the service in one call, and store nothing.

        Operators only. The solve stops if `timeout` passes or the client closes.

        Args:
            case: The case to clear.
            options: The solver, seed and limits.
            timeout: The longest wait in seconds. None means no limit.

        Returns:
            The schedule with its prices, its settlement and a proven bound on welfare.

        Raises:
            TimeLimitError: A strict time limit passed before any feasible schedule was found.
            ServiceError: `DEADLINE_EXCEEDED` if `timeout` passes; `SOLVER_UNAVAILABLE` if the
                solver's process or cluster fails.
        """
        request = pb.ClearRequest(case=_message(case), options=options)
        return self._call(self._stub.Clear, request, timeout).result

    def open_auction(
        self,
        auction_id: str,
        case: Case | case_pb2.Case,
        gate_closure: datetime,
        *,
        options: SolveOptions | None = None,
        delivery_start: datetime | None = None,
        price_floor: float | None = None,
        price_cap: float | None = None,
        startup_cost_cap: float | None = None,
        reserve_cap: float | None = None,
        max_gap: float | None = None,
        request_id: str = "",
    ) -> Auction:
        """Open an auction, which the service clears by itself at gate closure.

        Operators only.

        Args:
            auction_id: The new auction's id, of up to 200 printable characters.
            case: The units, load and rules. Any orders in it start the order book.
            gate_closure: When the gate closes: a future time with a time zone.
            options: The solver, seed and limits.
            delivery_start: When period 1 begins, with a time zone. None gives periods no times.
            price_floor: The lowest price that an order may have, per MWh.
            price_cap: The highest price that an order may have, per MWh.
            startup_cost_cap: The highest start-up or shut-down cost that an offer may have.
            reserve_cap: The highest price of a reserve offer. None means `price_cap`.
            max_gap: The widest gap to publish unattended, as a share of what demand pays for
                energy. A result beyond it, or with unconverged prices, is held for an operator.
            request_id: A key of your choice. A repeated call with the same key is applied once.

        Returns:
            The new auction.

        Raises:
            ServiceError: `ALREADY_EXISTS` if the id is taken, or is kept for a market's day.
        """
        request = pb.OpenAuctionRequest(
            auction_id=auction_id,
            case=_message(case),
            gate_closure_time=_timestamp("gate_closure", gate_closure),
            options=options,
            delivery_start_time=_timestamp("delivery_start", delivery_start),
            price_limits=PriceLimits(
                floor=price_floor,
                cap=price_cap,
                startup_cost_cap=startup_cost_cap,
                reserve_cap=reserve_cap,
            ),
            max_gap=max_gap,
            request_id=request_id,
        )
        return self._ask(self._stub.OpenAuction, request).auction

    def update_load(self, auction_id: str, load_mw: Iterable[float]) -> Auction:
        """Replace the load forecast of an auction that is open, or failed with nothing published.

        Operators only.

        Args:
            auction_id: Id of the auction.
            load_mw: The load in MW: one value for all periods, or one for each.

        Returns:
            The auction as it now stands.

        Raises:
            ServiceError: `WRONG_STATE` if a result is published; otherwise `GATE_CLOSED` if the
                auction is neither open nor failed.
        """
        request = pb.UpdateLoadRequest(auction_id=auction_id, load_mw=load_mw)
        return self._ask(self._stub.UpdateLoad, request).auction

    def update_grid(self, auction_id: str, grid: GridChanges) -> Auction:
        """Change the network of an auction that is open, or failed with nothing published.

        Operators only.

        Args:
            auction_id: Id of the auction.
            grid: Bus loads, line outages, line ratings and link capacities, all or nothing.

        Returns:
            The auction as it now stands.

        Raises:
            ServiceError: `WRONG_STATE` if a result is published; otherwise `GATE_CLOSED` if the
                auction is neither open nor failed.
        """
        request = pb.UpdateGridRequest(auction_id=auction_id, grid=grid)
        return self._ask(self._stub.UpdateGrid, request).auction

    def update_requirements(
        self, auction_id: str, requirements: Iterable[RequirementChange]
    ) -> Auction:
        """Change the reserve requirements of an auction that is open, or failed with no result.

        Operators only.

        Args:
            auction_id: Id of the auction.
            requirements: The new amounts in MW: one value for all periods, or one for each.

        Returns:
            The auction as it now stands.

        Raises:
            ServiceError: `WRONG_STATE` if a result is published; otherwise `GATE_CLOSED` if the
                auction is neither open nor failed.
        """
        request = pb.UpdateRequirementsRequest(auction_id=auction_id, requirements=requirements)
        return self._ask(self._stub.UpdateRequirements, request).auction

    def explain_bus(
        self, auction_id: str, bus: str, period: int, *, version: int = 0
    ) -> BusExplanation:
        """Split a bus's locational marginal price (LMP) into its energy and congestion components.

        Operators only.

        Args:
            auction_id: Id of the auction.
            bus: Id of the bus.
            period: The period, from 1.
            version: The published version, from 1. 0 means the newest.

        Returns:
            The LMP, its energy component, and a congestion component for each binding line.

        Raises:
            ServiceError: `NO_RESULT` if nothing is published; `ARCHIVED` if it is archived.
        """
        if not bus:
            raise InvalidInputError.at("bus", "is required")
        request = pb.ExplainRequest(auction_id=auction_id, bus=bus, period=period, version=version)
        return self._ask(self._stub.Explain, request).bus_explanation

    def close_auction(self, auction_id: str) -> Auction:
        """Close an auction's gate now, so that it is cleared.

        Operators only. If the gate has already closed, nothing changes.

        Args:
            auction_id: Id of the auction.

        Returns:
            The auction as it now stands.

        Raises:
            ServiceError: `WRONG_STATE` if the auction is cancelled.
        """
        request = pb.CloseAuctionRequest(auction_id=auction_id)
        return self._ask(self._stub.CloseAuction, request).auction

    def cancel_auction(self, auction_id: str, *, reason: str = "") -> Auction:
        """Cancel an auction that has no published result, or drop an unpublished re-dispatch.

        Operators only. Any run in progress stops.

        Args:
            auction_id: Id of the auction.
            reason: The reason to record in the event log.

        Returns:
            The auction as it now stands.

        Raises:
            ServiceError: `WRONG_STATE` if the auction is cleared.
        """
        request = pb.CancelAuctionRequest(auction_id=auction_id, reason=reason)
        return self._ask(self._stub.CancelAuction, request).auction

    def retry_auction(
        self,
        auction_id: str,
        *,
        options: SolveOptions | None = None,
        shortage_price: float | None = None,
        surplus_price: float | None = None,
        reserve_shortage_price: float | None = None,
        offers: Iterable[case_pb2.Offer] = (),
        bids: Iterable[case_pb2.Bid] = (),
        storage_offers: Iterable[case_pb2.StorageOffer] = (),
        reserve_offers: Iterable[case_pb2.ReserveOffer] = (),
        withdrawals: Iterable[Withdrawal] = (),
        reason: str = "",
    ) -> Auction:
        """Queue a failed or held auction to run again, on new terms if any are given.

        Operators only.

        Args:
            auction_id: Id of the auction.
            options: New solver options. None keeps the old ones.
            shortage_price: Cost per MWh of unserved energy, which allows load shedding.
            surplus_price: Cost per MWh of generation beyond demand, which allows a surplus.
            reserve_shortage_price: Cost per MW and hour of missing reserve.
            offers: Offers that replace those in the frozen order book.
            bids: Bids that replace those in it.
            storage_offers: Storage offers that replace those in it.
            reserve_offers: Reserve offers that replace those in it.
            withdrawals: Orders to remove from it.
            reason: The reason to record in the event log. Required if any order changes.

        Returns:
            The auction as it now stands.

        Raises:
            ServiceError: `WRONG_STATE` if the auction is neither failed nor held.
        """
        request = pb.RetryAuctionRequest(
            auction_id=auction_id,
            options=options,
            shortage_price=shortage_price,
            surplus_price=surplus_price,
            reserve_shortage_price=reserve_shortage_price,
            offers=offers,
            bids=bids,
            storage_offers=storage_offers,
            reserve_offers=reserve_offers,
            withdrawals=withdrawals,
            reason=reason,
        )
        return self._ask(self._stub.RetryAuction, request).auction

    def held_result(self, auction_id: str) -> Result:
        """Get the unpublished result of a held auction.

        Operators only.

        Args:
            auction_id: Id of the auction.

        Returns:
            The result that waits to be accepted or retried.

        Raises:
            ServiceError: `WRONG_STATE` if the auction is not held.
        """
        request = pb.GetResultRequest(auction_id=auction_id, held=True)
        return self._ask(self._stub.GetResult, request).result

    def accept_result(self, auction_id: str, *, run: int = 0, reason: str = "") -> Auction:
        """Publish the result of a held auction as it is.

        Operators only.

        Args:
            auction_id: Id of the auction.
            run: Number of the run whose result you reviewed. 0 means the latest.
            reason: The reason to record in the event log.

        Returns:
            The auction as it now stands.

        Raises:
            ServiceError: `WRONG_STATE` if the auction is not held, or its result is another run's.
        """
        request = pb.AcceptResultRequest(auction_id=auction_id, run=run, reason=reason)
        return self._ask(self._stub.AcceptResult, request).auction

    def reopen_auction(
        self, auction_id: str, gate_closure: datetime | None = None, *, reason: str = ""
    ) -> Auction:
        """Open a cancelled auction again, with its orders.

        Operators only.

        Args:
            auction_id: Id of the auction.
            gate_closure: A future time with a time zone. None keeps the old one, if still ahead.
            reason: The reason to record in the event log.

        Returns:
            The auction as it now stands.

        Raises:
            ServiceError: `WRONG_STATE` if it is not cancelled; `ARCHIVED` if it is archived.
        """
        gate = _timestamp("gate_closure", gate_closure)
        request = pb.ReopenAuctionRequest(
            auction_id=auction_id, gate_closure_time=gate, reason=reason
        )
        return self._ask(self._stub.ReopenAuction, request).auction

    def add_units(
        self,
        auction_id: str,
        *,
        generators: Iterable[case_pb2.Generator] = (),
        customers: Iterable[case_pb2.Customer] = (),
        storages: Iterable[case_pb2.Storage] = (),
    ) -> Auction:
        """Add units to an open auction.

        Operators only. A unit that is already there, exactly as given, is skipped.

        Args:
            auction_id: Id of the auction.
            generators: The generators to add.
            customers: The customers to add.
            storages: The storage units to add.

        Returns:
            The auction as it now stands.

        Raises:
            ServiceError: `GATE_CLOSED` after gate closure or if the auction is cancelled.
        """
        request = pb.AddUnitsRequest(
            auction_id=auction_id, generators=generators, customers=customers, storages=storages
        )
        return self._ask(self._stub.AddUnits, request).auction

    def redispatch(
        self,
        auction_id: str,
        *,
        from_period: int = 0,
        load_mw: Iterable[float] = (),
        offers: Iterable[case_pb2.Offer] = (),
        bids: Iterable[case_pb2.Bid] = (),
        storage_offers: Iterable[case_pb2.StorageOffer] = (),
        reserve_offers: Iterable[case_pb2.ReserveOffer] = (),
        withdrawals: Iterable[Withdrawal] = (),
        grid: GridChanges | None = None,
        requirements: Iterable[RequirementChange] = (),
        reason: str = "",
        request_id: str = "",
    ) -> Auction:
        """Queue a run that clears the rest of a published auction again, as a new version.

        Operators only. Earlier periods stay as published. `wait_result` gets the new version.

        Args:
            auction_id: Id of the auction.
            from_period: The first period that may change, which must not have ended. 0 means the
                next to begin, if the periods have times.
            load_mw: A new load forecast in MW: one value, one for each remaining period, or one
                for every period. Empty keeps the forecast.
            offers: Replacement offers. An order that names no periods covers all that remain.
            bids: Replacement bids.
            storage_offers: Replacement storage offers.
            reserve_offers: Replacement reserve offers.
            withdrawals: Orders to remove, such as those of a unit on outage.
            grid: Changes to bus loads, line outages, line ratings and link capacities.
            requirements: New amounts of reserve requirements, each shaped like `load_mw`.
            reason: The reason to record in the event log.
            request_id: A key of your choice. A repeated call with the same key is applied once.

        Returns:
            The auction as it now stands.

        Raises:
            ServiceError: `WRONG_STATE` if nothing is published or a run is pending; `ARCHIVED` if
                the auction is archived.
        """
        request = pb.RedispatchRequest(
            auction_id=auction_id,
            from_period=from_period,
            load_mw=load_mw,
            offers=offers,
            bids=bids,
            storage_offers=storage_offers,
            reserve_offers=reserve_offers,
            withdrawals=withdrawals,
            grid=grid,
            requirements=requirements,
            reason=reason,
            request_id=request_id,
        )
        return self._ask(self._stub.Redispatch, request).auction

    def replay(
        self, auction_id: str, *, version: int = 0, timeout: float | None = None
    ) -> pb.ReplayResponse:
        """Solve a published version's stored order book again, and compare the two results.

        Operators only.

        Args:
            auction_id: Id of the auction.
            version: The published version, from 1. 0 means the newest.
            timeout: The longest wait in seconds. None means no limit.

        Returns:
            Both welfares, and `differences`: the result's fields that differ, if any.

        Raises:
            ServiceError: `NO_RESULT` if nothing is published; `ARCHIVED` if it is archived;
                `DEADLINE_EXCEEDED` or `SOLVER_UNAVAILABLE` as for `clear`.
        """
        request = pb.ReplayRequest(auction_id=auction_id, version=version)
        return self._call(self._stub.Replay, request, timeout)

    def export_case(self, auction_id: str, *, version: int = 0) -> Case:
        """Get an auction's units, rules and order book as a case.

        Operators only.

        Args:
            auction_id: Id of the auction.
            version: The published version, from 1. 0 means the newest, or the order book as it
                stands if nothing is published.

        Returns:
            The case, which `gridclear.solvers.clear` accepts.

        Raises:
            ServiceError: `NO_RESULT` if a version is asked for and nothing is published;
                `ARCHIVED` if the auction is archived.
        """
        request = pb.ExportCaseRequest(auction_id=auction_id, version=version)
        return Case.from_message(self._ask(self._stub.ExportCase, request).case)

    def define_market(self, market: Market) -> Market:
        """Create a recurring market, or redefine it for the days that have not opened.

        Operators only.

        Args:
            market: The whole definition.

        Returns:
            The definition as stored.

        Raises:
            ServiceError: `ALREADY_EXISTS` if an auction has the id of one of a new market's days;
                `OVER_LIMIT` if the service has its maximum number of markets.
        """
        return self._ask(self._stub.DefineMarket, pb.DefineMarketRequest(market=market)).market

    def list_events(self, *, auction_id: str = "") -> Iterator[Event]:
        """List the event log, which records who changed what.

        Operators only.

        Args:
            auction_id: Only this auction's events. Empty means all.

        Yields:
            Each event, oldest first.
        """
        for page in self._pages(self._stub.ListEvents, pb.ListEventsRequest(auction_id=auction_id)):
            yield from page.events

    def archive_auction(self, auction_id: str, folder: str | Path) -> Path:
        """Move a finished auction's orders, results and events from the database to a file.

        Operators only. The file is safely on disk before anything is removed.

        Args:
            auction_id: Id of the auction.
            folder: The folder for the file. It is created if need be.

        Returns:
            The path of the new file.

        Raises:
            ServiceError: `WRONG_STATE` if the auction is neither cleared nor cancelled, its last
                period has not ended, or the next day still has to start from it; `ARCHIVED` if it
                is already archived.
        """
        asked = pb.ExportArchiveRequest(auction_id=auction_id)
        data = self._ask(self._stub.ExportArchive, asked).archive
        path, sha256 = archive_files.save(Path(folder), auction_id, data)
        request = pb.ArchiveAuctionRequest(auction_id=auction_id, sha256=sha256)
        self._ask(self._stub.ArchiveAuction, request)
        return path

    def restore_auction(self, path: str | Path) -> Auction:
        """Put an archived auction back into the database.

        Operators only. If the auction is not archived, nothing changes.

        Args:
            path: The file that `archive_auction` wrote.

        Returns:
            The auction as it now stands.

        Raises:
            InvalidInputError: The file cannot be read, or is not the auction's current archive.
        """
        request = pb.RestoreAuctionRequest(archive=archive_files.load(path)[0])
        return self._ask(self._stub.RestoreAuction, request).auction
