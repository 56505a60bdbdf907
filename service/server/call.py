"""What a handler works with: the service's parts, and the call that it answers."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import grpc

from gridclear.market import Case
from gridclear.service.clearing.executor import SolveExecutor
from gridclear.service.clearing.ledger import Ledger
from gridclear.service.monitoring.metrics import Metrics
from gridclear.service.rules.orders import OrderRules
from gridclear.service.server.access import Caller
from gridclear.service.server.desk import OrderDesk
from gridclear.service.server.settings import Settings
from gridclear.service.server.throttles import Seats, SolveQueue
from gridclear.service.store import auctions, versions
from gridclear.service.store.events import Change, Origin
from gridclear.v1.auction_pb2 import Auction
from gridclear.v1.result_pb2 import Result

T = TypeVar("T")
_SHARE_SECONDS = 0.25


class Parts:
    def __init__(
        self, settings: Settings, ledger: Ledger, executor: SolveExecutor, metrics: Metrics
    ) -> None:
        self.ledger, self.database = ledger, ledger.database
        self.executor, self.metrics = executor, metrics
        self.solves = SolveQueue(
            settings.max_solves, settings.max_queued_solves, metrics.queued_calls
        )
        self.waiters = Seats(settings.max_waiting_calls, "calls that watch or wait")
        self.desk = OrderDesk(ledger)
        self.stopping = threading.Event()
        # An auction's units, periods and price limits never change.
        self.order_rules = lru_cache(maxsize=64)(self._order_rules)
        self.published = lru_cache(maxsize=2)(self._published)
        self._reads = lru_cache(maxsize=64)(lambda auction_id, *_: self.auction(auction_id))

    def auction(self, auction_id: str) -> Auction:
        with self.database.read() as connection:
            return auctions.get(connection, auction_id)

    def shared_auction(self, auction_id: str) -> Auction:
        """One recent read for all who wait on the auction. It must not be changed."""
        return self._reads(auction_id, self.ledger.revision, time.monotonic() // _SHARE_SECONDS)

    def _published(self, auction_id: str, version: int) -> tuple[Case, Result, int]:
        """A version's book, its result, and the first period that it decided."""
        task = versions.published_task(self.database, auction_id, version)
        result = versions.get_result(self.database, auction_id, version)
        return Case.from_message(task.case), result, task.from_period

    def _order_rules(self, auction_id: str) -> OrderRules:
        with self.database.read() as connection:
            limits = auctions.get(connection, auction_id).price_limits
            return OrderRules(auctions.get_terms(connection, auction_id).frame, limits)


@dataclass(frozen=True)
class Call:
    parts: Parts
    caller: Caller
    request: Any
    context: grpc.ServicerContext
    # Raises if the token has been revoked since the call began.
    check_access: Callable[[], object]

    def auction(self) -> Auction:
        """The auction that the request names."""
        return self.parts.auction(self.request.auction_id)

    def origin(self) -> Origin:
        return Origin.of(self.caller.name, self.request)

    def change(self, apply: Callable[[Change], T], *, announce: bool = True) -> T:
        """Apply a change in the caller's name, under the request's id if it has one."""
        return self.parts.ledger.change(apply, self.origin(), announce=announce)

    def cancel_signal(self) -> threading.Event:
        """Set when the caller cancels, goes away or runs out of time."""
        ended = threading.Event()
        if not self.context.add_callback(ended.set):
            ended.set()
        return ended
