"""A result or frontier as tidy tables, which the CSV, the workbook and the frames all share."""

import math
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from gridclear.market.formats.io import files
from gridclear.market.formats.io.messages import to_json
from gridclear.market.formats.sheets.cells import used_columns
from gridclear.market.formats.sheets.sheet import Rows, csv_bytes, workbook_bytes
from gridclear.market.results.writing import proven_gap, served_mw
from gridclear.v1.result_pb2 import (
    Frontier,
    FrontierPoint,
    ReserveAward,
    Result,
    Schedule,
    StorageSchedule,
)
from gridclear.v1.solve_pb2 import Stage, StopReason

MONEY = (
    "energy",
    "reserve",
    "emission_charge",
    "make_whole",
    "payment",
    "profit",
    "lost_opportunity",
)
_STATES = ("bus", "on", "level_mwh", "unserved_mw")


def stage_name(stage: Any) -> str:
    return Stage.Name(stage).removeprefix("STAGE_").lower()


def stop_name(reason: Any) -> str:
    return StopReason.Name(reason).removeprefix("STOP_REASON_").lower().replace("_", " ")


def sided(result: Result | FrontierPoint) -> Iterator[tuple[str, Schedule]]:
    yield from (("sell", unit) for unit in result.generators)
    yield from (("buy", unit) for unit in result.customers)


def participants(
    result: Result | FrontierPoint,
) -> Iterator[tuple[str, Schedule | StorageSchedule]]:
    """Sellers, buyers and storage units, whose power is positive when they discharge."""
    yield from sided(result)
    yield from (("store", unit) for unit in result.storages)


def awarded_mw(result: Result) -> dict[str, list[float]]:
    """By reserve product, all its awards in each period."""
    by_product: dict[str, list[Sequence[float]]] = {}
    for award in result.reserve_awards:
        by_product.setdefault(award.product, []).append(award.mw)
    return {name: [*map(math.fsum, zip(*own, strict=True))] for name, own in by_product.items()}


def award_payment(award: ReserveAward, hours: float) -> float:
    """Over the horizon, whose periods have so many hours."""
    return hours * math.fsum(mw * price for mw, price in zip(award.mw, award.prices, strict=False))


def settlement_summary(result: Result) -> dict[str, dict[str, float]]:
    """The horizon's money for each kind of party that the result shows."""
    settlement = result.settlement
    sides = {unit.id: side for side, unit in participants(result)}
    parties = {}
    for party, side in (("generators", "sell"), ("customers", "buy"), ("storage", "store")):
        if accounts := [a for a in settlement.accounts if sides.get(a.id, "buy") == side]:
            parties[party] = {name: sum(sum(getattr(a, name)) for a in accounts) for name in MONEY}
    if any(settlement.load_payment):
        parties["fixed load"] = dict.fromkeys(("energy", "payment"), sum(settlement.load_payment))
    if settlement.operator_balance:
        parties["operator"] = {"payment": sum(settlement.operator_balance)}
    return parties


def _padded(series: Sequence[float | str], periods: int) -> Sequence[float | str | None]:
    return list(series) or [None] * periods


def _start_times(result: Result) -> dict[str, Sequence[str]]:
    """A last column, if the periods have times. It is text, as a workbook's times have no zone."""
    times = [start.ToJsonString() for start in result.period_start_times]
    return {"start_time": times} if times else {}


def _stated(message: Any, name: str) -> Any:
    optional = message.DESCRIPTOR.fields_by_name[name].has_presence
    return None if optional and not message.HasField(name) else getattr(message, name)


def has_totals(result: Result) -> bool:
    """A participant's own part of a result comes without the market's totals."""
    return result.HasField("welfare_bound") or any((result.welfare, result.cost, result.benefit))


def _summary(result: Result) -> Rows:
    names = (
        *("welfare", "welfare_bound", "gap", "optimal", "benefit", "cost", "emission"),
        *("emission_cap_price", "imbalance_cost", "period_minutes", "solver", "seed"),
        *("solve_seconds", "generations", "evaluations"),
    )
    words = stage_name(result.stage), stop_name(result.stop_reason), "\n".join(result.notes)
    values = [_stated(result, name) for name in names]
    values[names.index("gap")] = proven_gap(result)
    certificate = {name: _stated(result, name) for name in ("prices_converged", "price_gap")}
    if not (result.solver or has_totals(result)):  # withheld, which is not 0
        shown = [_stated(result, name) if name == "period_minutes" else None for name in names]
        values = shown
        words = "", "", words[2]
    header = (*names, "stage", "stop_reason", "notes", *certificate)
    return [header, (*values, *words, *certificate.values())]


def _periods(result: Result) -> Rows:
    periods = len(result.prices)
    columns: dict[str, Sequence[float | str]] = {
        "period": range(1, periods + 1),
        "price": result.prices,
        "reserve_price": result.reserve_prices,
        "loss_mw": result.loss_mw,
        "unserved_mw": result.unserved_mw,
        "surplus_mw": result.surplus_mw,
        "load_payment": result.settlement.load_payment,
        "operator_balance": result.settlement.operator_balance,
        "reserve_shortage_mw": result.reserve_shortage_mw,
        **_start_times(result),
    }
    if result.settlement.congestion_rent:
        columns["congestion_rent"] = result.settlement.congestion_rent
    return [list(columns), *zip(*(_padded(s, periods) for s in columns.values()), strict=True)]


def account_totals(result: Result) -> Rows:
    """Each participant's energy and money over the horizon."""
    accounts = {account.id: account for account in result.settlement.accounts}
    hours = (result.period_minutes or 60.0) / 60
    totals: Rows = [("unit", "side", "mwh", *MONEY)]
    for side, unit in participants(result):
        money = [getattr(accounts.get(unit.id), name, ()) for name in MONEY]
        totals.append(
            (unit.id, side, sum(served_mw(unit)) * hours, *(sum(m) if m else None for m in money))
        )
    return totals


def _states(unit: Schedule | StorageSchedule) -> list[Sequence[float | str | None]]:
    """The columns of `_STATES`."""
    on = ["yes" if flag else "no" for flag in getattr(unit, "on", ())]
    buses = [unit.bus] * len(unit.mw) if unit.bus else []
    series = buses, on, getattr(unit, "level_mwh", ()), getattr(unit, "unserved_mw", ())
    return [_padded(values, len(unit.mw)) for values in series]


def _schedule(result: Result) -> Rows:
    accounts = {account.id: account for account in result.settlement.accounts}
    prices = {bus.id: bus.prices for bus in result.buses}
    times = _start_times(result)
    schedule: Rows = [("unit", "side", "period", "mw", "price", *MONEY, *times, *_STATES)]
    for side, unit in participants(result):
        money = [getattr(accounts.get(unit.id), name, ()) for name in MONEY]
        series = unit.mw, prices.get(unit.bus, result.prices), *money, *times.values()
        columns = [*(_padded(s, len(unit.mw)) for s in series), *_states(unit)]
        schedule += [(unit.id, side, t, *r) for t, r in enumerate(zip(*columns, strict=True), 1)]
    return used_columns(schedule, *([name] for name in _STATES))


def _network_tables(result: Result) -> dict[str, Rows]:
    """Those that have rows."""
    buses: Rows = [("bus", "period", "price", "unserved_mw", "surplus_mw")]
    for bus in result.buses:
        none = [0.0] * len(bus.prices)
        rows = zip(bus.prices, bus.unserved_mw or none, bus.surplus_mw or none, strict=True)
        buses += [(bus.id, t, *row) for t, row in enumerate(rows, 1)]
    tables = {"buses": buses}
    for kind, flows in (("line", result.lines), ("link", result.links)):
        by_period = ((flow.id, t, mw) for flow in flows for t, mw in enumerate(flow.mw, 1))
        tables[f"{kind}s"] = [(kind, "period", "mw"), *by_period]
    fields = ("line", "period", "contingency", "shadow_price", "mw")
    binding = ([getattr(line, name) for name in fields] for line in result.binding_lines)
    tables["binding_lines"] = [fields, *binding]
    return {name: rows for name, rows in tables.items() if rows[1:]}


def _reserve_tables(result: Result) -> dict[str, Rows]:
    """Those that have rows."""
    hours = (result.period_minutes or 60.0) / 60
    awards: Rows = [("unit", "product", "period", "mw", "price", "payment")]
    for award in result.reserve_awards:
        for t, (mw, price) in enumerate(zip_longest(award.mw, award.prices), 1):
            awards.append((award.unit, award.product, t, mw, price, price and hours * mw * price))
    requirements: Rows = [("requirement", "period", "price", "required_mw", "shortage_mw")]
    for own in result.reserve_requirements:
        rows = zip_longest(own.prices, own.required_mw, own.shortage_mw)
        requirements += [(own.id, t, *row) for t, row in enumerate(rows, 1)]
    tables = {"reserve_awards": awards, "reserve_requirements": requirements}
    return {name: rows for name, rows in tables.items() if rows[1:]}


def _whole_schedule(result: Result) -> Rows:
    """The schedule with what else the audit needs, for a file that holds one table."""
    header, *rows = _schedule(result)
    series = [(link.id, "link", link.mw) for link in result.links]
    for bus in result.buses:
        series += [(bus.id, "unserved", bus.unserved_mw), (bus.id, "surplus", bus.surplus_mw)]
    more = [(name, side, t, mw) for name, side, values in series for t, mw in enumerate(values, 1)]
    rows += [(*row, *[None] * (len(header) - len(row))) for row in more]
    if not result.reserve_awards:
        return [header, *rows]
    # An account's own row has its payment, so that the column adds up.
    awards = _reserve_tables(result)["reserve_awards"][1:]
    empty = [None] * (len(header) - header.index("price") - 1)
    return [
        (*header, "product"),
        *((*row, None) for row in rows),
        *((unit, "reserve", t, mw, price, *empty, name) for unit, name, t, mw, price, _ in awards),
    ]


def _result_tables(result: Result) -> dict[str, Rows]:
    steps = ("seconds", "generations", "evaluations", "welfare", "welfare_bound")
    convergence = [
        (stage_name(step.stage), *(_stated(step, name) for name in steps))
        for step in result.convergence
    ]
    return {
        "summary": _summary(result),
        "periods": _periods(result),
        "schedule": _schedule(result),
        "settlement": account_totals(result),
        "convergence": [("stage", *steps), *convergence],
        **_network_tables(result),
        **_reserve_tables(result),
    }


def outcome_tables(outcome: Result | Frontier) -> dict[str, Rows]:
    if isinstance(outcome, Result):
        return _result_tables(outcome)
    points: Rows = [("point", "welfare", "cost", "emission")]
    schedule: Rows = [("point", "unit", "side", "period", "mw", *_STATES)]
    for k, point in enumerate(outcome.points, 1):
        points.append((k, point.welfare, point.cost, point.emission))
        for side, unit in participants(point):
            rows = zip(unit.mw, *_states(unit), strict=True)
            schedule += [(k, unit.id, side, t, *row) for t, row in enumerate(rows, 1)]
    return {"points": points, "schedule": used_columns(schedule, *([name] for name in _STATES))}


def write_result(result: Result | Frontier, path: str | Path) -> None:
    """Write a result or a frontier to a file, either whole or not at all.

    JSON holds the whole message, and a workbook the tables of `result_frames`. A CSV file holds a
    result's schedule or a frontier's points.

    Args:
        result: What `clear` or `frontier` returned.
        path: A name that ends in `.json`, `.json.gz`, `.csv` or `.xlsx`.

    Raises:
        InvalidInputError: The format is unknown or cannot hold the result, or the path cannot be
            written.
    """
    target = Path(path)
    files.check_target(target, (".json", ".json.gz", ".csv", ".xlsx"))
    if target.suffix.lower() == ".xlsx":
        data = workbook_bytes(outcome_tables(result), str(path))
    elif target.suffix.lower() == ".csv":
        data = csv_bytes(
            _whole_schedule(result)
            if isinstance(result, Result)
            else outcome_tables(result)["points"]
        )
    else:
        data = (to_json(result) + "\n").encode()
    files.write_bytes(target, data)
