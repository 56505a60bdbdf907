"""Decides what the report of a result or a frontier says."""

from pathlib import Path

import numpy as np

from gridclear.market import Case, InvalidInputError, valuation
from gridclear.market.audit import TOLERANCE_MW, schedule_mw
from gridclear.market.case import Floats
from gridclear.market.formats.results import (
    MONEY,
    account_totals,
    settlement_summary,
    stage_name,
    stop_name,
)
from gridclear.service.outline import counted, figure, price_decimals, size_in_words
from gridclear.service.report import charts
from gridclear.service.report.document import Page, Section
from gridclear.service.report.merit import merit_orders
from gridclear.v1.result_pb2 import Frontier, Result

_MANY_UNITS = 25
_NEEDS_BOOK = "This needs the whole order book, which is not part of this result."


def _whole_schedule(result: Result, case: Case | None) -> Floats | None:
    """None if there is no case, or if the result is one participant's share of it."""
    try:
        return schedule_mw(case, result) if case else None
    except InvalidInputError:
        return None


def _headline(result: Result, case: Case | None) -> list[tuple[str, str, str]]:
    """The figures at the top: name, value and a line of detail."""
    cards = []
    if result.HasField("welfare_bound") or result.welfare or result.cost or result.benefit:
        terms = {
            "benefit": result.benefit,
            "cost": result.cost,
            "emission charge": result.emission * case.emission_price if case else 0.0,
            "imbalance cost": result.imbalance_cost,
        }
        parts = [f"{name} {figure(value)}" for name, value in terms.items() if value]
        cards.append(("Welfare", figure(result.welfare), ", ".join(parts)))
    if result.HasField("welfare_bound"):
        proof = "proven optimal" if result.optimal else f"bound {figure(result.welfare_bound)}"
        cards.append(("Proven gap", f"{max(result.gap, 0.0):.4%}", proof))
    if result.prices:
        low, mean, high = (
            figure(float(pick(result.prices)), price_decimals(result.prices))
            for pick in (min, np.mean, max)
        )
        cards.append(("Mean price", mean, f"{low} to {high}" if low != high else "per MWh"))
    if result.emission:
        cards.append(("Emission", figure(result.emission), "over the horizon"))
    for name, series in (("Unserved", result.unserved_mw), ("Surplus", result.surplus_mw)):
        if any(series):
            cards.append((name, figure(sum(series) * result.period_minutes / 60), "MWh"))
    return cards


def _ramps(case: Case | None, mw: Floats | None) -> Section:
    section = Section("ramps", "Binding ramps", _NEEDS_BOOK)
    if case and mw is not None:
        up, down = (slack <= TOLERANCE_MW for slack in valuation.ramp_slack_mw(case, mw))
        section.text = "No ramp limit binds."
        if held := int((up | down).any(axis=1).sum()):
            section.text = f"Periods that a unit enters at its ramp limit: {counted(held, 'unit')}"
            section.text += (
                f", of which the {charts.MOST_ROWS} most held." if held > charts.MOST_ROWS else "."
            )
            section.chart = charts.ramps(case.units.ids, up, down)
    return section


def _emissions(result: Result, case: Case | None, mw: Floats | None) -> Section:
    section = Section("emissions", "Emissions", _NEEDS_BOOK)
    if case and mw is not None:
        emitted = case.period_hours * valuation.hourly_emission(case, mw)
        section.text = "Nothing is emitted."
        if emitted.any():
            charge = f"at {case.emission_price:g} a unit" if case.emission_price else "not charged"
            section.text = f"{figure(result.emission)} in all, {charge}."
            if case.emission_cap is not None:
                section.text += (
                    f" The cap is {figure(case.emission_cap)},"
                    f" with a shadow price of {result.emission_cap_price:.6g}."
                )
            section.chart = charts.emissions(case.units.ids, emitted)
    return section


def _settlement(result: Result) -> Section:
    if not (parties := settlement_summary(result)):
        return Section("settlement", "Settlement", "This result has no settlement.", wide=True)
    rows = [
        [party, *(figure(money[name]) if name in money else "" for name in MONEY)]
        for party, money in parties.items()
    ]
    text = "Money received is positive. Profit and surplus are before make-whole."
    if len(result.settlement.accounts) > charts.MOST_ROWS:
        text += f" The chart shows the {charts.MOST_ROWS} largest payments."
    header = ["party", *(name.replace("_", " ") for name in MONEY)]
    chart = charts.settlement(result)
    return Section("settlement", "Settlement", text, chart, wide=True, table=[header, *rows])


def _convergence(result: Result) -> Section:
    if not result.stage:
        return Section(
            "convergence", "Convergence", "This result has no record of its run.", wide=True
        )
    text = (
        f"Solver {result.solver}, seed {result.seed}, {result.solve_seconds:.2f} s. "
        f"Stage: {stage_name(result.stage)}. Stop reason: {stop_name(result.stop_reason)}."
    )
    return Section("convergence", "Convergence", text, charts.convergence(result), wide=True)


def _dispatch(result: Result, case: Case | None, mw: Floats | None) -> Section:
    units = result.generators or result.customers
    power = np.array([list(unit.mw) for unit in units]).reshape(len(units), len(result.prices))
    layers, demand_mw = charts.by_unit([unit.id for unit in units], power), None
    text = "Output of each generator" if result.generators else "Consumption of each customer"
    if case and mw is not None:
        sellers = case.units.generators
        demand_mw = case.load_mw + mw[sellers:].sum(axis=0)
        if mw[:sellers].any(axis=1).sum() > _MANY_UNITS:
            layers = charts.by_cost(mw[:sellers], valuation.hourly_value(case, mw)[:sellers])
            text = "Output of the generators, in bands of their mean cost per MWh"
        text += ", against fixed load plus customers"
    chart = charts.dispatch(result, layers, demand_mw)
    return Section("dispatch", "Dispatch", f"{text}.", chart, wide=True)


def _result_page(result: Result, case: Case | None) -> Page:
    mw = _whole_schedule(result, case)
    prices = Section("prices", "Prices", "One price a period, per MWh.", charts.prices(result))
    curves, periods = Section("curves", "Supply and demand", _NEEDS_BOOK), []
    if case and mw is not None:
        sold_mw = mw[: case.units.generators].sum(axis=0).tolist()
        books = merit_orders(case, np.array(result.prices))
        periods = [
            book | {"mw": sold, "price": price}
            for book, sold, price in zip(books, sold_mw, result.prices, strict=True)
        ]
        curves.text = (
            "Marginal prices of the orders. Ramps, zones, valve points, reserve and losses "
            "can move the cleared point off their crossing."
        )
    ramps, emissions = _ramps(case, mw), _emissions(result, case, mw)
    # A chart stands beside another chart, or else takes the whole width.
    prices.wide = curves.wide = not periods
    ramps.wide = emissions.wide = bool(ramps.chart) != bool(emissions.chart)
    dispatch, money, run = _dispatch(result, case, mw), _settlement(result), _convergence(result)
    sections = [dispatch, prices, curves, ramps, emissions, money, run]
    return Page(sections, _headline(result, case), result.notes, periods, account_totals(result))


def _frontier_page(traced: Frontier) -> Page:
    rows = [
        [str(k), figure(point.welfare), figure(point.cost), figure(point.emission)]
        for k, point in enumerate(traced.points, 1)
    ]
    text = "Each point is a feasible schedule. No other has both more welfare and less emission."
    table = [["point", "welfare", "cost", "emission"], *rows]
    section = Section("frontier", "Frontier", text, charts.frontier(traced), True, table)
    cards = [
        card
        for best, cleanest in zip(traced.points[:1], traced.points[-1:], strict=True)
        for card in (
            ("Most welfare", figure(best.welfare), f"emission {figure(best.emission)}"),
            ("Least emission", figure(cleanest.emission), f"welfare {figure(cleanest.welfare)}"),
        )
    ]
    return Page([section], cards)


def write_report(result: Result | Frontier, path: str | Path, case: Case | None = None) -> None:
    """Write one HTML page that works offline. Without the case it omits what needs the orders."""
    page = _frontier_page(result) if isinstance(result, Frontier) else _result_page(result, case)
    page.write(
        Path(path),
        title=case.name if case and case.name else "Market result",
        size=size_in_words(case) if case else "",
        description=case.description if case else "",
    )
