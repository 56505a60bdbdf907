"""Authentication by bearer token, and what of the market a participant may see."""

import math
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from gridclear.market.results.writing import requirement_prices, shedding_notes
from gridclear.service.errors import ServiceError
from gridclear.service.rules import unit_notes
from gridclear.service.rules.ownership import AuctionTime, Holding
from gridclear.service.store.db.database import Database
from gridclear.service.store.records import holdings, tokens
from gridclear.service.store.records.events import ANONYMOUS
from gridclear.v1.auction_pb2 import Auction, Market
from gridclear.v1.case_pb2 import Case, ReserveRequirement
from gridclear.v1.result_pb2 import BusResult, Result, Settlement
from gridclear.v1.solve_pb2 import Progress


@dataclass(frozen=True)
class Caller:
    """The views use allow-lists, so that a field added later stays private until named."""

    name: str
    role: tokens.Role
    units: frozenset[str] = frozenset()  # at the time given to `on`, or else from now on
    holdings: tuple[Holding, ...] = ()

    @cached_property
    def has_history(self) -> bool:
        """Whether its units differ from one auction to another."""
        return not all(holding.is_permanent for holding in self.holdings)

    def on(self, when: AuctionTime) -> "Caller":
        units = frozenset(holding.unit for holding in self.holdings if holding.covers(when))
        return replace(self, units=units)

    @property
    def is_operator(self) -> bool:
        return self.role == "operator"

    def require_units(self, units: Iterable[str]) -> None:
        # The same answer whether or not the unit exists, so that none can be discovered.
        if not self.is_operator and (foreign := set(units) - self.units):
            problem = f"the token {self.name!r} does not own the unit {min(foreign)!r}"
            if any(holding.unit == min(foreign) for holding in self.holdings):
                problem += " on that day"
            raise ServiceError("PERMISSION_DENIED", problem)

    def auction_view(self, auction: Auction) -> Auction:
        if self.is_operator:
            return auction
        view = Auction(**{f.name: v for f, v in auction.ListFields() if f.name in _PUBLIC_AUCTION})
        if auction.HasField("progress"):
            run = auction.progress
            view.progress.CopyFrom(Progress(stage=run.stage, seconds=run.seconds))
        return view

    def result_view(self, result: Result) -> Result:
        if self.is_operator:
            return result
        accounts = [account for account in result.settlement.accounts if account.id in self.units]
        customers = [unit for unit in result.customers if unit.id in self.units]
        return Result(
            notes=[*unit_notes.find_notes(result, units=self.units), *shedding_notes(customers)],
            generators=[unit for unit in result.generators if unit.id in self.units],
            customers=customers,
            storages=[unit for unit in result.storages if unit.id in self.units],
            buses=[BusResult(id=bus.id, prices=bus.prices) for bus in result.buses],
            reserve_awards=[award for award in result.reserve_awards if award.unit in self.units],
            reserve_requirements=requirement_prices(result),
            settlement=Settlement(accounts=accounts),
            prices=result.prices,
            reserve_prices=result.reserve_prices,
            emission_cap_price=result.emission_cap_price,
            period_minutes=result.period_minutes,
            prices_converged=result.prices_converged
            if result.HasField("prices_converged")
            else None,
        )

    def market_view(self, market: Market) -> Market:
        if self.is_operator:
            return market
        case = Case(
            periods=market.case.periods,
            period_minutes=market.case.period_minutes,
            emission_price=market.case.emission_price,
            minimums_at_own_risk=market.case.minimums_at_own_risk,
            reserve_within_ramp=market.case.reserve_within_ramp,
            reserve_must_reach_load=market.case.reserve_must_reach_load,
            reserve_products=market.case.reserve_products,
            reserve_requirements=[
                ReserveRequirement(id=own.id, products=own.products)
                for own in market.case.reserve_requirements
            ],
            storages=[unit for unit in market.case.storages if unit.id in self.units],
            generators=[unit for unit in market.case.generators if unit.id in self.units],
            customers=[unit for unit in market.case.customers if unit.id in self.units],
        )
        public = {f.name: v for f, v in market.ListFields() if f.name in _PUBLIC_MARKET}
        return Market(case=case, **public)


_PUBLIC_AUCTION = {
    "id",
    "state",
    "market_id",
    "delivery_date",
    "open_time",
    "gate_closure_time",
    "periods",
    "period_minutes",
    "period_start_times",
    "price_limits",
    "version",
    "run",
    "redispatch_from_period",
    "waiting_for",
    "archive_sha256",
    "max_gap",
}
_PUBLIC_MARKET = {
    "id",
    "time_zone",
    "opening",
    "gate_closure",
    "price_limits",
    "first_delivery_date",
    "last_delivery_date",
    "max_gap",
}


class Authenticator:
    """Caches the tokens that it has seen, and invalidates them all when any token changes."""

    def __init__(self, database: Database, *, may_be_open: bool) -> None:
        self._database = database
        self._may_be_open = may_be_open
        self._counts = 0, 0
        self._checked = -math.inf
        self._known: dict[str, Caller] = {}
        self._lock = threading.Lock()

    def identify(self, authorization: str) -> Caller:
        self._refresh()
        if caller := (known := self._known).get(authorization):
            return caller
        scheme, _, secret = authorization.partition(" ")
        if scheme.lower() == "bearer":
            with self._database.read() as connection:
                token = tokens.find(connection, secret)
                owned = holdings.read(connection, token.name) if token else []
            if token:
                caller = Caller(token.name, token.role, token.units, tuple(owned))
                return known.setdefault(f"Bearer {secret}", caller)
        # Revoked tokens count, so that revoking the last one never opens the service.
        if self._may_be_open and not self._counts[0]:
            return Caller(ANONYMOUS, "operator")
        problem = "the token is unknown or revoked" if secret else "a token is required"
        raise ServiceError(
            "UNAUTHENTICATED",
            f"{problem}; give --token or GRIDCLEAR_TOKEN to a command, or token= to Client",
        )

    def _refresh(self) -> None:
        if (now := time.monotonic()) - self._checked < tokens.REFRESH_SECONDS:
            return
        with self._database.read() as connection:
            counts = tokens.counts(connection)
        with self._lock:
            if now > self._checked:
                if counts != self._counts:
                    self._counts = counts
                    self._known = {}
                self._checked = now
