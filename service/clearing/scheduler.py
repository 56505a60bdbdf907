"""Opens days and closes gates. What is due is read from the database, so no tick matters."""

import logging
from collections.abc import Callable
from datetime import UTC
from functools import partial

from apscheduler.schedulers.background import BackgroundScheduler

from gridclear.service.clearing.ledger import Ledger
from gridclear.service.errors import ServiceError
from gridclear.service.store import auctions, markets

_TICK_SECONDS = 0.25
_log = logging.getLogger(__name__)


def catch_up(ledger: Ledger) -> None:
    """Do all that is due. One market's trouble does not hold up the others."""
    with ledger.database.read() as connection:
        opening = markets.due_to_open(connection, ledger.clock())
    for market_id in opening:
        try:
            while auction := ledger.change(partial(markets.open_next_day, market_id=market_id)):
                _log.info("auction opened", extra={"auction": auction.id})
        except Exception as error:
            if isinstance(error, ServiceError) and error.reason == "DATABASE_UNAVAILABLE":
                raise
            _log.exception("cannot open the next day", extra={"market": market_id})
    with ledger.database.read() as connection:
        closing = auctions.due_to_close(connection, ledger.clock())
    for auction_id in closing:
        ledger.change(partial(auctions.close, auction_id=auction_id))
        _log.info("gate closed", extra={"auction": auction_id})


class Scheduler:
    def __init__(self, ledger: Ledger, on_tick: Callable[[str], None]) -> None:
        """`on_tick` learns after each tick what is wrong with the database, if anything."""
        self._ledger, self._on_tick = ledger, on_tick
        self._clock = BackgroundScheduler(timezone=UTC)
        self._clock.add_job(self._tick, "interval", seconds=_TICK_SECONDS, misfire_grace_time=None)

    def start(self) -> None:
        self._tick()
        self._clock.start()

    def stop(self) -> None:
        if self._clock.running:
            self._clock.shutdown()

    def _tick(self) -> None:
        try:
            catch_up(self._ledger)
        except ServiceError as error:
            # Otherwise an operator has just cancelled an auction that was due.
            self._on_tick(str(error) if error.reason == "DATABASE_UNAVAILABLE" else "")
        else:
            self._on_tick("")
