"""A result or frontier as tables that fit a terminal, however large the market."""

from collections.abc import Iterable, Sequence

from rich.cells import cell_len
from rich.console import Console

from gridclear.market import Case
from gridclear.market.formats.results import (
    MONEY,
    account_totals,
    settlement_summary,
    stage_name,
    stop_name,
)
from gridclear.service.cli.tables import print_facts, print_table, say
from gridclear.service.outline import figure, price_decimals
from gridclear.v1.result_pb2 import Frontier, Result

_MOST_UNITS, _MOST_PERIODS, _WIDEST_ID = 40, 100, 28
_SEE_ALL = "--out or --json gives all"


def print_outcome(outcome: Result | Frontier, case: Case | None) -> None:
    if isinstance(outcome, Frontier):
        rows = [
            [str(k), figure(point.welfare), figure(point.cost), figure(point.emission)]
            for k, point in enumerate(outcome.points, 1)
        ]
        header = ["point", "welfare", "cost", "emission"]
        print_table("Welfare against emission", header, rows, left=0)
        return
    say(case.name if case and case.name else "Result", "bold")
    print_facts(_facts(outcome))
    _print_periods(outcome, case)
    _print_schedules(outcome)
    _print_settlement(outcome)
    if outcome.notes:
        say("")
        say("Notes", "bold")
        for note in outcome.notes:
            say(f"  {note}")


def _facts(result: Result) -> Iterable[tuple[str, str]]:
    # A participant's own share of a result comes without the market's totals.
    if result.HasField("welfare_bound") or result.welfare or result.cost or result.benefit:
        yield "welfare", figure(result.welfare)
    if result.HasField("welfare_bound"):
        yield "bound", figure(result.welfare_bound)
        proof = "proven optimal" if result.optimal else "not proven optimal"
        yield "gap", f"{max(result.gap, 0.0):.4%}, {proof}"
    for name in ("benefit", "cost", "emission", "emission_cap_price", "imbalance_cost"):
        if value := getattr(result, name):
            yield name.replace("_", " "), figure(value)
    if result.HasField("repaired_imbalance_mw"):
        yield "repaired imbalance", f"{result.repaired_imbalance_mw:.6g} MW"
    if result.solver:
        yield "solver", f"{result.solver}, seed {result.seed}, {result.solve_seconds:.2f} s"
    if result.stage:
        yield "stage", stage_name(result.stage)
    if result.stop_reason:
        yield "stop reason", stop_name(result.stop_reason)


def _print_periods(result: Result, case: Case | None) -> None:
    def total(schedules: Iterable[Sequence[float]]) -> list[float]:
        return [sum(period) for period in zip(*schedules, strict=True)]

    decimals = price_decimals(result.prices)
    optional: dict[str, Sequence[float]] = {
        "reserve price": result.reserve_prices,
        "generation": total(unit.mw for unit in result.generators),
        "fixed load": case.load_mw.tolist() if case else [],
        "customers": total(unit.mw for unit in result.customers),
        "loss": result.loss_mw,
        "unserved": result.unserved_mw,
        "surplus": result.surplus_mw,
    }
    columns = {name: series for name, series in optional.items() if any(series)}
    rows = [
        [str(t + 1), figure(price, decimals), *(figure(series[t]) for series in columns.values())]
        for t, price in enumerate(result.prices[:_MOST_PERIODS])
    ]
    print_table("Prices per MWh, power in MW", ["period", "price", *columns], rows, left=0)
    if len(result.prices) > _MOST_PERIODS:
        say(f"The first {_MOST_PERIODS} of {len(result.prices):,} periods; {_SEE_ALL}.", "dim")


def _short(unit_id: str) -> str:
    return unit_id if len(unit_id) <= _WIDEST_ID else unit_id[: _WIDEST_ID - 3] + "..."


def _print_schedules(result: Result) -> None:
    hours, width = (result.period_minutes or 60.0) / 60, Console().width
    for title, units in (("Generators", result.generators), ("Customers", result.customers)):
        if not units:
            continue
        shown, periods = list(units), len(units[0].mw)
        across = [max(cell_len(_short(u.id)), len(figure(max(u.mw)))) + 2 for u in shown]
        if 1 < periods <= _MOST_PERIODS and sum(across) + 8 <= max(width, 120):
            rows = [[str(t + 1), *(figure(u.mw[t]) for u in shown)] for t in range(periods)]
            print_table(f"{title}, MW", ["period", *(_short(u.id) for u in shown)], rows, left=0)
            continue
        if len(units) > _MOST_UNITS:
            shown = sorted(units, key=lambda unit: -sum(unit.mw))[: _MOST_UNITS // 2]
        if periods <= 6:
            header = [f"period {t + 1}" for t in range(periods)]
            rows = [[_short(u.id), *map(figure, u.mw)] for u in shown]
        else:
            header = ["lowest", "mean", "highest", "MWh"]
            rows = []
            for u in shown:
                summary = min(u.mw), sum(u.mw) / periods, max(u.mw), sum(u.mw) * hours
                rows.append([_short(u.id), *map(figure, summary)])
        print_table(f"{title}, MW", ["unit", *header], rows)
        if len(shown) < len(units):
            say(f"The {len(shown)} largest of {len(units):,}; {_SEE_ALL}.", "dim")
        elif periods > 6:
            say(f"Summed up over {periods:,} periods; {_SEE_ALL}.", "dim")


def _print_settlement(result: Result) -> None:
    if not (parties := settlement_summary(result)):
        return
    names = [
        name
        for name in MONEY
        if name == "payment"
        or any(abs(money.get(name, 0.0)) >= 0.005 for money in parties.values())
    ]
    rows = [
        [name.replace("_", " "), *(figure(m[name]) if name in m else "" for m in parties.values())]
        for name in names
    ]
    print_table("Settlement (received is positive)", ["", *parties], rows)
    header, *accounts = account_totals(result)
    if len(accounts) <= _MOST_UNITS:
        shown = [header.index(name) for name in ("mwh", "payment", "profit")]
        rows = [[_short(row[0]), *(figure(row[c] or 0.0) for c in shown)] for row in accounts]
        title = "Participants (profit is before make-whole)"
        print_table(title, ["unit", "MWh", "payment", "profit or surplus"], rows)
