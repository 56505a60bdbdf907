"""What happens on each day: the weather, the firms' orders, the trips and the kills."""

import random
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

from gridclear.market import read_case
from gridclear.v1.auction_pb2 import DailyTime, Market, OrderChanges, PriceLimits
from gridclear.v1.solve_pb2 import SolveOptions

MARKET, ZONE = "grid30", ZoneInfo("Europe/Berlin")
DAY, HOUR = timedelta(days=1), timedelta(hours=1)
OPENING, GATE = time(8), time(12)
CASE = read_case("grid30-day").to_message()
FIRMS = {
    "coal-power": ["Lignite", "Coal 1", "Coal 2", "Coal 3"],
    "gas-power": ["CCGT 1", "CCGT 2", "CCGT 3", "CCGT 4", "Gas steam"],
    "peak-power": ["Peaker 1", "Peaker 2", "Oil", "Battery"],
    "green-power": ["Wind coast", "Wind hills", "Solar plain", "Solar valley"],
    "industry": [customer.id for customer in CASE.customers],
}
_WEEKEND_SHARE = 0.8


@dataclass(frozen=True)
class Trip:
    """A line or a generator is out from this hour of the local clock until midnight."""

    name: str
    hour: int

    @property
    def is_line(self) -> bool:
        return any(line.id == self.name for line in CASE.network.lines)


@dataclass(frozen=True)
class Day:
    date: date
    trips: tuple[Trip, ...] = ()
    # During what a replica is killed.
    kill: Literal["orders", "clearing", "redispatch"] | None = None

    @property
    def id(self) -> str:
        return f"{MARKET}-{self.date}"

    def at(self, clock: time, days_before: int = 0) -> datetime:
        return datetime.combine(self.date - days_before * DAY, clock, ZONE).astimezone(UTC)

    @property
    def hours(self) -> list[int]:
        """Each period's hour by the local clock."""
        start, end = self.at(time()), self.at(time(), -1)
        return [(start + k * HOUR).astimezone(ZONE).hour for k in range((end - start) // HOUR)]

    def periods_out(self, trip: Trip) -> range:
        return range(self.hours.index(trip.hour) + 1, len(self.hours) + 1)


# The clocks go back on the 27th. A trip after noon comes when the next day is published.
_OCTOBER = {
    2: {"trips": (Trip("N9-C3", 16),)},
    3: {"kill": "clearing"},
    5: {"trips": (Trip("Coal 1", 9),)},
    7: {"kill": "orders"},
    9: {"trips": (Trip("Lignite", 21),), "kill": "redispatch"},
    12: {"trips": (Trip("C11-C12", 6), Trip("CCGT 1", 22))},
    15: {"trips": (Trip("N7-C1", 0),), "kill": "clearing"},
    18: {"trips": (Trip("Wind coast", 17),), "kill": "orders"},
    22: {"trips": (Trip("Coal 3", 23),)},
    26: {"trips": (Trip("Coal 2", 20),), "kill": "orders"},
    27: {"trips": (Trip("N6-C2", 2), Trip("CCGT 2", 22)), "kill": "clearing"},
    29: {"trips": (Trip("C9-S1", 11),), "kill": "redispatch"},
}
MONTH = [Day(date(2030, 10, day), **_OCTOBER.get(day, {})) for day in range(1, 31)]
# The clocks go forward on the 31st.
WEEKEND = [
    Day(date(2030, 3, 30), (Trip("Lignite", 21),)),
    Day(date(2030, 3, 31), (Trip("N9-C3", 10),), kill="clearing"),
    Day(date(2030, 4, 1)),
]


def market(days: list[Day], options: SolveOptions) -> Market:
    return Market(
        id=MARKET,
        case=CASE,
        time_zone=ZONE.key,
        opening=DailyTime(time=OPENING.isoformat()),
        gate_closure=DailyTime(time=GATE.isoformat()),
        price_limits=PriceLimits(floor=-500, cap=3000),
        options=options,
        first_delivery_date=str(days[0].date),
        last_delivery_date=str(days[-1].date),
    )


def forecast_mw(day: Day, chance: random.Random) -> list[float]:
    share = chance.uniform(0.92, 1.05) * (_WEEKEND_SHARE if day.date.weekday() >= 5 else 1)
    return [share * CASE.load_mw[hour] * chance.uniform(0.99, 1.01) for hour in day.hours]


def orders(day: Day, unit: str, chance: random.Random) -> OrderChanges:
    """The unit's standing orders, at this day's fuel price, weather or appetite."""
    sent, price_share, weather = OrderChanges(), chance.uniform(0.85, 1.15), chance.uniform(0.3, 1)
    for standing in (offer for offer in CASE.offers if offer.generator == unit):
        periods = [t for t, hour in enumerate(day.hours, 1) if hour + 1 in standing.periods]
        if standing.periods and not periods:
            continue
        sent.offers.append(standing)
        offer = sent.offers[-1]
        offer.periods[:] = periods
        for curve in offer.curves:
            curve.linear *= price_share
        for block in offer.blocks:
            block.mw *= weather
    sent.bids.extend(bid for bid in CASE.bids if bid.customer == unit)
    for block in (block for bid in sent.bids for block in bid.blocks):
        block.price *= price_share
    sent.storage_offers.extend(offer for offer in CASE.storage_offers if offer.storage == unit)
    for offer in sent.storage_offers:
        offer.discharge_price *= price_share
    return sent
