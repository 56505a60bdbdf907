"""A result's money as the lines of a statement, and its prices as rows."""

import math
from collections.abc import Collection, Iterator, Mapping

from gridclear.market.formats.output.results import award_payment, sided
from gridclear.market.results.writing import served_mw
from gridclear.v1.auction_pb2 import Auction
from gridclear.v1.records_pb2 import PeriodPrice, StatementLine
from gridclear.v1.result_pb2 import Result, Schedule, StorageSchedule

PAYMENTS = ("energy", "reserve", "emission_charge", "make_whole", "payment")
# By unit, the amounts of a line. That of a reserve product has a pair for its key.
Amounts = Mapping[str | tuple[str, str], float]
Totals = Mapping[str, Amounts]
_BY_PRODUCT = "reserve_by_product"
# A solver's rounding is no change.
_TOLERANCE = 1e-6


def totals(result: Result, units: Collection[str] | None) -> Totals:
    """The amounts of these units, or of all."""
    accounts = {account.id: account for account in result.settlement.accounts}
    hours = (result.period_minutes or 60) / 60
    # A storage unit's power is positive when it sells.
    schedules: list[tuple[str, Schedule | StorageSchedule]] = [
        *sided(result),
        *(("sell", storage) for storage in result.storages),
    ]
    amounts: dict[str, dict[str | tuple[str, str], float]] = {
        unit.id: {
            "sold_mwh": math.fsum(served_mw(unit)) * (hours if side == "sell" else -hours) + 0.0,
            **{name: math.fsum(getattr(accounts[unit.id], name)) for name in PAYMENTS},
        }
        for side, unit in schedules
        if units is None or unit.id in units
    }
    for award in result.reserve_awards:
        if award.unit in amounts:
            amounts[award.unit][_BY_PRODUCT, award.product] = award_payment(award, hours)
    return amounts


def line_of(amounts: Amounts) -> StatementLine:
    line = StatementLine()
    for key, amount in amounts.items():
        if isinstance(key, str):
            setattr(line, key, amount)
        else:
            line.reserve_by_product[key[1]] = amount
    return line


def changes(before: Totals, after: Totals) -> Totals:
    """What a version changed. For the first, `before` is empty and that is all of it."""
    if not before:
        return after
    differences = {
        unit: {
            key: amounts.get(key, 0.0) - before[unit].get(key, 0.0)
            for key in {*amounts, *before[unit]}
        }
        for unit, amounts in after.items()
    }
    return {unit: by for unit, by in differences.items() if max(map(abs, by.values())) > _TOLERANCE}


def period_prices(
    auction: Auction, day: str, result: Result, *, by_bus: bool, only_bus: str
) -> Iterator[PeriodPrice]:
    """Period by period. An auction without a network has the one price that all buses would."""
    series = [("", result.prices)]
    if only_bus or (by_bus and result.buses):
        series = [(bus.id, bus.prices) for bus in result.buses if only_bus in ("", bus.id)]
    for t, reserve_price in enumerate(result.reserve_prices):
        for bus, prices in series:
            yield PeriodPrice(
                date=day,
                auction_id=auction.id,
                version=auction.version,
                period=t + 1,
                start_time=auction.period_start_times[t] if auction.period_start_times else None,
                price=prices[t],
                reserve_price=reserve_price,
                bus=bus,
                price_by_requirement={r.id: r.prices[t] for r in result.reserve_requirements},
            )
