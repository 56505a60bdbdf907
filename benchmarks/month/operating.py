"""Lives through the days as the operator and the firms would. The service keeps its own gates."""

import math
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import time
from functools import partial

from benchmarks.month import story
from benchmarks.month.replicas import PATIENCE_SECONDS, Replicas
from benchmarks.month.story import FIRMS, MARKET, Day, Trip
from gridclear.v1.auction_pb2 import (
    AUCTION_STATE_CLEARED,
    AUCTION_STATE_OPEN,
    Auction,
    GridChanges,
    LineOutage,
    OrderChanges,
    Withdrawal,
)
from gridclear.v1.solve_pb2 import SolveOptions
from tests.service.harness import eventually


class Operation:
    def __init__(self, replicas: Replicas, days: list[Day], seed: int) -> None:
        self._replicas, self._days, self._chance = replicas, days, random.Random(seed)
        self._ask = replicas.ask
        # By auction and unit, the orders that were acknowledged.
        self.sent: dict[str, dict[str, OrderChanges]] = {}

    def run(self, options: SolveOptions) -> None:
        self._ask(lambda client: client.define_market(story.market(self._days, options)))
        steps = []
        for day in self._days:
            steps += [
                (day.at(story.OPENING, days_before=1), partial(self._trade, day)),
                (day.at(story.GATE, days_before=1), partial(self._clear, day)),
                *((day.at(time(trip.hour)), partial(self._trip, day, trip)) for trip in day.trips),
            ]
        for moment, step in sorted(steps, key=lambda step: step[0]):
            self._replicas.clock.set(moment)
            step()

    def _trade(self, day: Day) -> None:
        def opened() -> bool:
            found = self._ask(lambda client: list(client.list_auctions(state=AUCTION_STATE_OPEN)))
            return day.id in (auction.id for auction in found)

        eventually(opened, PATIENCE_SECONDS)
        load_mw = story.forecast_mw(day, self._chance)
        self._ask(lambda client: client.update_load(day.id, load_mw))
        due = {u: story.orders(day, u, self._chance) for units in FIRMS.values() for u in units}
        sent = self.sent[day.id] = {}

        def send(firm: str) -> None:
            for unit in FIRMS[firm]:
                some = {field.name: value for field, value in due[unit].ListFields()}
                terms = some | {"request_id": f"{day.id}/{unit}"}
                self._ask(lambda client, terms=terms: client.submit(day.id, **terms), firm)
                sent[unit] = due[unit]

        if day.kill == "orders":
            self._replicas.wait_for_both()
        with ThreadPoolExecutor(len(FIRMS)) as firms:
            sending = [firms.submit(send, firm) for firm in FIRMS]
            if day.kill == "orders":
                eventually(lambda: sent, PATIENCE_SECONDS)
                self._replicas.kill(self._chance.choice(self._replicas.pair))
        for firm in sending:
            firm.result()

    def _clear(self, day: Day) -> None:
        self._await(day.id, kill=day.kill == "clearing")

    def _trip(self, day: Day, trip: Trip) -> None:
        if trip.is_line:
            outage = {"grid": GridChanges(line_outages=[LineOutage(line=trip.name)])}
        else:
            outage = {"withdrawals": [Withdrawal(unit=trip.name)]}
        kill = day.kill == "redispatch"
        self._redispatch(day.id, day.periods_out(trip)[0], f"{trip.name} trips", kill, **outage)
        # Only the service's word tells the operator that the next day must follow.
        [status] = self._ask(lambda client: client.status(market_id=MARKET))
        for concern in status.concerns:
            if "re-dispatch it from period 1" in concern.message:
                self._redispatch(concern.auction_id, 1, f"follows {trip.name}", False)

    def _redispatch(
        self, auction_id: str, first: int, reason: str, kill: bool, **outage: object
    ) -> None:
        terms = {"from_period": first, "reason": reason, "request_id": f"{auction_id}/{reason}"}
        self._ask(lambda client: client.redispatch(auction_id, **terms, **outage))
        self._await(auction_id, kill=kill)

    def _await(self, auction_id: str, *, kill: bool) -> None:
        """Wait for the run, and then until Prometheus shows its result."""
        if kill:
            self._kill_solver(auction_id)
        result = self._ask(lambda client: client.wait_result(auction_id, timeout=PATIENCE_SECONDS))

        def shown() -> bool:
            found = self._replicas.prometheus.values(f'gridclear_welfare{{market="{MARKET}"}}')
            return any(math.isclose(welfare, result.welfare) for _, welfare in found)

        eventually(shown, PATIENCE_SECONDS)
        if kill:
            self._replicas.wait_for_both()

    def _kill_solver(self, auction_id: str) -> None:
        def under_way() -> Auction | None:
            auction = self._ask(lambda client: client.get_auction(auction_id))
            # A run that was too quick shows in the table, as one fewer taken over.
            is_over = auction.state == AUCTION_STATE_CLEARED
            return auction if auction.progress.stage or is_over else None

        auction = eventually(under_way, PATIENCE_SECONDS)
        self._replicas.kill(eventually(lambda: self._replicas.solving(auction)))
