"""A result or frontier as a summary and tables, however large the market."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console

from gridclear.market import Case
from gridclear.market.audit.balance import bus_demand_mw
from gridclear.market.formats.output.results import (
    MONEY,
    account_totals,
    participants,
    settlement_summary,
)
from gridclear.service.cli.output.result_summary import summary
from gridclear.service.cli.output.tables import print_facts, print_table, say
from gridclear.service.congestion import branch_table, most_loaded, own_network
from gridclear.service.formatting import frontier_table, number_text, period_ranges, price_decimals
from gridclear.service.reserve_tables import product_table, requirement_table
from gridclear.v1.result_pb2 import Frontier, Result, Schedule

_MAX_UNITS = 40
_MAX_PERIODS = 100
_MAX_LINES = 5
_MAX_ID_WIDTH = 28
_FEW_PERIODS = 6  # so many fit across the page
_MIN_SCREEN_LINES = 50  # the summary and a day's prices always fit
_FRAME_LINES = 4  # a table's blank line, title, header and rule
_SEE_ALL = "--out or --json gives all"


class _Table(NamedTuple):
    name: str  # for the line that says what was left out
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    cut: str = ""  # what the rows omit
    left: int = 1


def print_outcome(outcome: Result | Frontier, case: Case | None) -> None:
    """On a terminal, tables that would push the summary off the screen are left out."""
    if isinstance(outcome, Frontier):
        header, *rows = frontier_table(outcome)
        print_table("Welfare against emission", header, rows, left=0)
        return
    facts = list(summary(outcome, case))
    say(case.name if case and case.name else "Result", "bold")
    print_facts(facts)
    room = max(Console().height, _MIN_SCREEN_LINES) - len(facts) - len(outcome.notes) - _FRAME_LINES
    left_out = []
    for table in _tables(outcome, case):
        height = len(table.rows) + _FRAME_LINES + bool(table.cut)
        if height > room and sys.stdout.isatty():
            left_out.append(table.name)
            continue
        room -= height
        print_table(table.title, table.header, table.rows, left=table.left)
        if table.cut:
            say(f"{table.cut}; {_SEE_ALL}.", "dim")
    if outcome.notes:
        say("")
        say("Notes", "bold")
        for note in outcome.notes:
            say(f"  {note}")
    if left_out:
        say("")
        say(f"Not shown: {', '.join(left_out)}.")
        say(f"Add `| more` for these tables, or --report for charts; {_SEE_ALL}.")


def _tables(result: Result, case: Case | None) -> Iterator[_Table]:
    yield _periods(result, case)
    if result.lines or result.links:
        network = own_network(result, case.network if case else None)
        header, *rows = branch_table(most_loaded(result, network, _MAX_LINES))
        cut = _first(len(rows), len(result.lines) + len(result.links), "most loaded")
        yield _Table("lines", "Lines", header, [[*map(_short, row)] for row in rows], cut)
    if result.buses:
        yield _buses(result)
    for name, units in (("generators", result.generators), ("customers", result.customers)):
        if units:
            yield _schedules(name, units, (result.period_minutes or 60.0) / 60)
    if result.storages:
        yield _storage_units(result)
    for name, title, (header, *rows) in (
        ("reserve awards", "Reserve awards", product_table(result)),
        (
            "reserve prices",
            "Reserve requirements, with prices per MW and hour",
            requirement_table(result),
        ),
    ):
        if rows:
            shown = [[_short(row[0]), *row[1:]] for row in rows[:_MAX_UNITS]]
            yield _Table(name, title, header, shown, _first(len(shown), len(rows), "first"))
    yield from _settlement(result)


def _first(shown: int, count: int, which: str) -> str:
    return f"The {shown} {which} of {count:,}" if shown < count else ""


def _periods(result: Result, case: Case | None) -> _Table:
    def total(schedules: Iterable[Sequence[float]]) -> list[float]:
        return [sum(period) for period in zip(*schedules, strict=True)]

    decimals = price_decimals(result.prices)
    prices = {"price": result.prices[:]}
    if by_bus := list(zip(*(bus.prices for bus in result.buses), strict=True)):
        prices |= {"lowest": [*map(min, by_bus)], "highest": [*map(max, by_bus)]}
    optional: dict[str, Sequence[float]] = {
        "reserve price": result.reserve_prices,
        "generation": total(unit.mw for unit in result.generators),
        "storage": total(storage.mw for storage in result.storages),
        "fixed load": bus_demand_mw(case).sum(axis=0).tolist() if case else [],
        "customers": total(unit.mw for unit in result.customers),
        "loss": result.loss_mw,
        "unserved": result.unserved_mw,
        "surplus": result.surplus_mw,
        "reserve short": result.reserve_shortage_mw,
    }
    columns = {name: series for name, series in optional.items() if any(series)}
    rows = [
        [
            str(t + 1),
            *(number_text(series[t], decimals) for series in prices.values()),
            *(number_text(series[t]) for series in columns.values()),
        ]
        for t in range(min(len(result.prices), _MAX_PERIODS))
    ]
    cut = f"The first {len(rows)} of {len(result.prices):,} periods"
    cut *= len(rows) < len(result.prices)
    header = ["period", *prices, *columns]
    return _Table("periods", "Prices per MWh, power in MW", header, rows, cut, left=0)


def _short(unit_id: str) -> str:
    return unit_id if len(unit_id) <= _MAX_ID_WIDTH else unit_id[: _MAX_ID_WIDTH - 3] + "..."


def _condensed(series: Sequence[float]) -> dict[str, float]:
    """A few periods one by one, or else their range."""
    if len(series) <= _FEW_PERIODS:
        return {f"period {t}": value for t, value in enumerate(series, 1)}
    return {"lowest": min(series), "mean": sum(series) / len(series), "highest": max(series)}


def _buses(result: Result) -> _Table:
    shown = list(result.buses)
    cut = ""
    decimals = price_decimals(result.prices)
    if len(shown) > _MAX_UNITS:
        # A participant looks for its own buses, which are few.
        own = {unit.bus for _, unit in participants(result)}
        own = own if len(own) <= _MAX_UNITS // 2 else set()
        ranked = sorted(shown, key=lambda bus: -sum(bus.prices))
        middle = range(_MAX_LINES, len(ranked) - _MAX_LINES)
        shown = [bus for k, bus in enumerate(ranked) if bus.id in own or k not in middle]
        cut = f"The dearest and the cheapest of {len(ranked):,}"
        cut += ", and those with units" * bool(own)
    rows = [
        [_short(bus.id), *(number_text(p, decimals) for p in _condensed(bus.prices).values())]
        for bus in shown
    ]
    return _Table("buses", "LMPs by bus", ["bus", *_condensed(result.prices)], rows, cut)


def _schedules(name: str, units: Sequence[Schedule], hours: float) -> _Table:
    def cell(unit: Schedule, t: int) -> str:
        return "off" if unit.on and not unit.on[t] else number_text(unit.mw[t])

    shown = list(units)
    periods = len(units[0].mw)
    title = f"{name.capitalize()}, MW"
    across = [max(cell_len(_short(u.id)), len(number_text(max(u.mw)))) + 2 for u in shown]
    if 1 < periods <= _MAX_PERIODS and sum(across) + 8 <= max(Console().width, 120):
        rows = [[str(t + 1), *(cell(u, t) for u in shown)] for t in range(periods)]
        return _Table(name, title, ["period", *(_short(u.id) for u in shown)], rows, left=0)
    if len(units) > _MAX_UNITS:
        shown = sorted(units, key=lambda unit: -sum(unit.mw))[: _MAX_UNITS // 2]
    header = ["unit", *_condensed(units[0].mw)]
    cut = _first(len(shown), len(units), "largest")
    if periods <= _FEW_PERIODS:
        rows = [[_short(u.id), *(cell(u, t) for t in range(periods))] for u in shown]
        return _Table(name, title, header, rows, cut)
    header.append("MWh")
    rows = [
        [_short(u.id), *map(number_text, [*_condensed(u.mw).values(), sum(u.mw) * hours])]
        for u in shown
    ]
    if any(unit.on for unit in shown):
        header.append("on in")
        for row, unit in zip(rows, shown, strict=True):
            on = period_ranges(t for t, flag in enumerate(unit.on, 1) if flag)
            row.append(on or "none" * bool(unit.on))
    return _Table(name, title, header, rows, cut or f"Summed up over {periods:,} periods")


def _storage_units(result: Result) -> _Table:
    hours = (result.period_minutes or 60.0) / 60
    periods = len(result.prices)
    shown = sorted(result.storages, key=lambda storage: -sum(map(abs, storage.mw)))[:_MAX_UNITS]
    cut = _first(len(shown), len(result.storages), "busiest")
    if periods <= _FEW_PERIODS:
        rows = [
            [_short(storage.id), measure, *map(number_text, series)]
            for storage in shown
            for measure, series in (("MW", storage.mw), ("state of charge, MWh", storage.level_mwh))
        ]
        header = ["unit", "", *_condensed(result.prices)]
        return _Table("storage", "Storage (selling is positive)", header, rows, cut, left=2)
    rows = []
    for storage in shown:
        sold = sum(max(mw, 0.0) for mw in storage.mw) * hours
        soc = storage.level_mwh
        values = sold - sum(storage.mw) * hours, sold, min(soc), max(soc), soc[-1]
        rows.append([_short(storage.id), *map(number_text, values)])
    header = ["unit", "bought", "sold", "lowest", "highest", "final"]
    return _Table("storage", "Storage: energy traded and state of charge, MWh", header, rows, cut)


def _settlement(result: Result) -> Iterator[_Table]:
    if not (parties := settlement_summary(result)):
        return
    names = [
        name
        for name in MONEY
        if name == "payment"
        or any(abs(money.get(name, 0.0)) >= 0.005 for money in parties.values())
    ]
    if "operator" in parties and (rent := result.settlement.congestion_rent):
        parties["operator"]["congestion rent"] = sum(rent)
        names.insert(names.index("payment"), "congestion rent")
    rows = [
        [n.replace("_", " "), *(number_text(m[n]) if n in m else "" for m in parties.values())]
        for n in names
    ]
    yield _Table("settlement", "Settlement (received is positive)", ["", *parties], rows)
    header, *accounts = account_totals(result)
    if len(accounts) <= _MAX_UNITS:
        shown = [header.index(name) for name in ("mwh", "payment", "profit")]
        rows = [[_short(row[0]), *(number_text(row[c] or 0.0) for c in shown)] for row in accounts]
        title = "Participants (profit is before make-whole payments)"
        yield _Table("participants", title, ["unit", "MWh", "payment", "profit or surplus"], rows)
