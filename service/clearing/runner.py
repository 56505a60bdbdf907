"""The workers of the job queue: claim a closed auction, solve it under a lease, and publish."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial

from gridclear.market import InfeasibleError, InvalidInputError, TimeLimitError
from gridclear.service.clearing.executor import SolveExecutor, clear_task
from gridclear.service.clearing.jobs import Listener
from gridclear.service.errors import ServiceError
from gridclear.service.monitoring import logs
from gridclear.service.monitoring.metrics import Metrics
from gridclear.service.rules.price_limits import reserve_price_cap
from gridclear.service.rules.publication import hold_reason, with_more_time
from gridclear.service.store.operations import runs
from gridclear.service.store.records.events import Change
from gridclear.service.store.records.versions import Task, pending_task
from gridclear.service.store.store import Store
from gridclear.solvers import CancelledError
from gridclear.v1.auction_pb2 import Auction
from gridclear.v1.result_pb2 import Result
from gridclear.v1.solve_pb2 import Progress

# Each heartbeat also reports progress and notices a cancel, so it is far shorter than a lease.
_RENEW_SECONDS = 0.2
_POLL_SECONDS = 0.5
_log = logging.getLogger(__name__)


class Runner:
    def __init__(
        self, store: Store, executor: SolveExecutor, metrics: Metrics, lease_seconds: float
    ) -> None:
        self._store = store
        self._executor = executor
        self._metrics = metrics
        self._lease = timedelta(seconds=lease_seconds)
        self._threads: list[threading.Thread] = []
        self._draining = threading.Event()
        self._aborting = threading.Event()

    def start(self, threads: int) -> None:
        for _ in range(threads):
            self._threads.append(threading.Thread(target=self._work, name="runner", daemon=True))
            self._threads[-1].start()

    def drain(self, deadline: float) -> None:
        """Claim no more. Runs that are not done by the monotonic `deadline` are handed back."""
        self._draining.set()
        self._store.announce()
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0.0))
        self._aborting.set()
        for thread in self._threads:
            thread.join()

    def _work(self) -> None:
        while not self._draining.is_set():
            revision = self._store.revision
            try:
                if self.run_next():
                    continue
            except ServiceError:
                pass  # the scheduler reports a lost database, and the lease lapses by itself
            except Exception:
                _log.exception("runner failed")
            self._store.wait(revision, _POLL_SECONDS)

    def run_next(self) -> bool:
        """Run the auction that has waited longest. Returns whether there was one."""
        with self._store.database.read() as connection:
            if runs.next_claimable(connection, self._store.clock()) is None:
                return False
        claimed = self._store.change(lambda change: runs.claim(change, change.now + self._lease))
        if claimed is None:
            return False
        with logs.bound(auction=claimed.id, run=claimed.run):
            _log.info("run started")
            with self._leased(claimed) as (cancel, reports):
                outcome, finish = self._solve(claimed, cancel, reports)
                if not self._store.change(finish):
                    outcome = "superseded"
            self._metrics.count_run(claimed.market_id, outcome)
            failed = outcome in ("infeasible", "error", "held")
            _log.log(
                logging.ERROR if failed else logging.INFO, "run ended", extra={"outcome": outcome}
            )
        return True

    def _solve(
        self, claimed: Auction, cancel: threading.Event, reports: list[Progress]
    ) -> tuple[str, Callable[[Change], bool]]:
        """The run's outcome, and the change that records it."""
        fail = partial(runs.fail, claimed=claimed)
        try:
            task, result = self._cleared(claimed, cancel, reports.append)
        except CancelledError:
            return "interrupted", partial(runs.release, claimed=claimed)
        except InfeasibleError as error:
            return "infeasible", partial(fail, why=str(error), report=error.report)
        except TimeLimitError as error:
            _log.error("solve failed", extra={"error": str(error)})
            return "error", partial(fail, why=str(error))
        except (InvalidInputError, ServiceError) as error:
            if isinstance(error, ServiceError) and error.reason == "DATABASE_UNAVAILABLE":
                raise
            # The faults of a book can quote its orders, which the log must not hold.
            cause = str(error) if isinstance(error, ServiceError) else "the order book is invalid"
            _log.error("solve failed", extra={"error": cause})
            return "error", partial(fail, why=str(error))
        except Exception:
            _log.exception("solve failed")
            return "error", partial(fail, why="the solver failed; the service's log has the cause")
        result.notes.extend([*task.notes, *_price_notes(claimed, result)])
        if why := hold_reason(claimed, result, task.from_period):
            return "held", partial(runs.hold, claimed=claimed, task=task, result=result, why=why)
        return "cleared", partial(runs.publish, claimed=claimed, task=task, result=result)

    def _cleared(
        self, claimed: Auction, cancel: threading.Event, progress: Listener
    ) -> tuple[Task, Result]:
        """The task as it was solved, and its result. A poor one gets more time, once."""

        def attempt(task: Task) -> tuple[Task, Result]:
            book, result = clear_task(self._executor, task, cancel, progress)
            self._metrics.observe_solve(result)
            return replace(task, case=book), result

        def rank(solved: tuple[Task, Result]) -> tuple[bool, float]:
            return bool(hold_reason(claimed, solved[1], task.from_period)), -solved[1].welfare

        task = pending_task(self._store.database, claimed)
        first = attempt(task)
        if not (why := hold_reason(claimed, first[1], task.from_period)):
            return first
        longer = with_more_time(task.options, first[1])
        _log.warning("the result is too poor to publish; solving again with more time")
        second = attempt(replace(task, options=longer))
        better = min(second, first, key=rank)
        better[1].notes.append(
            f"The first solve fell short: {why}. A second had {longer.time_limit_seconds:.3g} s."
        )
        return better

    @contextmanager
    def _leased(self, claimed: Auction) -> Iterator[tuple[threading.Event, list[Progress]]]:
        """Renews the lease. Yields a signal that the run must stop, and a list for its progress."""
        cancel = threading.Event()
        done = threading.Event()
        reports: list[Progress] = []

        def renew(change: Change) -> bool:
            del reports[:-1]
            return runs.renew(change, claimed, change.now + self._lease, next(iter(reports), None))

        def heartbeat() -> None:
            while not done.wait(_RENEW_SECONDS):
                if self._aborting.is_set():
                    cancel.set()
                with suppress(ServiceError):
                    if not self._store.change(renew, announce=False):
                        cancel.set()

        renewer = threading.Thread(target=heartbeat, name="lease", daemon=True)
        renewer.start()
        try:
            yield cancel, reports
        finally:
            done.set()
            renewer.join()


def _periods_beyond(series: Iterable[Iterable[float]], limit: float, sign: int = 1) -> str:
    """Those in which a price is above the limit, or below it if the sign is negative."""
    beyond = {t for row in series for t, p in enumerate(row, 1) if sign * (p - limit) > 1e-6}
    return ", ".join(map(str, sorted(beyond)))


def _price_notes(auction: Auction, result: Result) -> Iterator[str]:
    """Ramps, losses and lines can carry a price past every order's. It is published as it is."""
    series = [bus.prices for bus in result.buses] or [result.prices]
    for field, limit in auction.price_limits.ListFields():
        sign = {"cap": 1, "floor": -1}.get(field.name)
        if sign and (periods := _periods_beyond(series, limit, sign)):
            yield f"The price passes the {field.name} on orders, {limit:g}, in period {periods}."
    # What a unit gives up in energy is part of a reserve price, and no cap on offers limits that.
    cap = reserve_price_cap(auction.price_limits)
    if periods := _periods_beyond((award.prices for award in result.reserve_awards), cap):
        yield f"A reserve price passes the cap on reserve offers, {cap:g}, in period {periods}."
