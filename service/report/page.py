"""Decides what the report of a result or a frontier says."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridclear.market import Case, InvalidInputError
from gridclear.market.audit import TOLERANCE_MW, valuation
from gridclear.market.audit.balance import bus_demand_mw
from gridclear.market.audit.dispatch import FullDispatch, complete, read_dispatch
from gridclear.market.formats.output.results import (
    MONEY,
    account_totals,
    settlement_summary,
    stage_name,
    stop_name,
)
from gridclear.service.congestion import own_network
from gridclear.service.formatting import (
    counted,
    frontier_table,
    number_text,
    price_quality,
    price_span,
    shortfalls_mwh,
    size_in_words,
)
from gridclear.service.report import charts, grid, operation, reserves
from gridclear.service.report.document import Page, Section
from gridclear.service.report.merit import merit_orders
from gridclear.v1.result_pb2 import Frontier, Result
from gridclear.v1.solve_pb2 import STAGE_STATUS_RAN

_MANY_UNITS = 25
_NEEDS_BOOK = "This needs the whole order book, which is not part of this result."


class _FullResult(NamedTuple):
    """A case, and all that was decided in it."""

    case: Case
    dispatch: FullDispatch


def _full_result(result: Result, case: Case | None) -> _FullResult | None:
    """None if there is no case, or if the result is one participant's view of it."""
    try:
        return _FullResult(case, complete(case, read_dispatch(case, result))) if case else None
    except InvalidInputError:
        return None


def _headline(result: Result, case: Case | None) -> list[tuple[str, str, str]]:
    """The cards at the top: name, value and a line of detail."""
    cards = []
    if result.HasField("welfare_bound") or result.welfare or result.cost or result.benefit:
        terms = {
            "benefit": result.benefit,
            "cost": result.cost,
            "emission charge": result.emission * case.emission_price if case else 0.0,
            "imbalance cost": result.imbalance_cost,
        }
        parts = [f"{name} {number_text(value)}" for name, value in terms.items() if value]
        cards.append(("Welfare", number_text(result.welfare), ", ".join(parts)))
    if result.HasField("welfare_bound"):
        proof = "proven optimal" if result.optimal else f"bound {number_text(result.welfare_bound)}"
        cards.append(("Optimality gap", f"{max(result.gap, 0.0):.4%}", proof))
    elif cards:
        cards.append(("Optimality gap", "none", "no bound is proven"))
    if doubt := price_quality(result):
        cards.append(("Price quality", "unproven", doubt))
    if result.prices:
        low, mean, high = price_span(result)
        spread = f"{low} to {high}" + " by bus" * bool(result.buses)
        cards.append(("Mean price", mean, spread if low != high else "per MWh"))
    if rent := result.settlement.congestion_rent:
        cards.append(("Congestion rent", number_text(sum(rent)), "kept by the operator"))
    if result.emission:
        cards.append(("Emission", number_text(result.emission), "over the horizon"))
    return cards + [
        (name[0].upper() + name[1:], mwh, "MWh") for name, mwh in shortfalls_mwh(result)
    ]


def _ramps(full: _FullResult | None) -> Section:
    section = Section("ramps", "Binding ramp limits", _NEEDS_BOOK)
    if full:
        case, dispatch = full
        slack_mw = valuation.ramp_slack_mw(case, dispatch.mw, dispatch.on)
        up, down = (slack <= TOLERANCE_MW for slack in slack_mw)
        section.text = "No ramp limit binds."
        if count := int((up | down).any(axis=1).sum()):
            section.text = f"Periods that a unit enters at its ramp limit: {counted(count, 'unit')}"
            most = charts.MAX_ROWS
            section.text += (
                f", of which the {most} most often limited are shown." if count > most else "."
            )
            section.chart = charts.ramps(case.units.ids, up, down)
    return section


def _emissions(result: Result, full: _FullResult | None) -> Section:
    section = Section("emissions", "Emissions", _NEEDS_BOOK)
    if full:
        case, dispatch = full
        emitted = case.period_hours * valuation.hourly_emission(case, dispatch.mw, dispatch.on)
        section.text = "Nothing is emitted."
        if emitted.any():
            charge = f"at {case.emission_price:g} a unit" if case.emission_price else "not charged"
            section.text = f"{number_text(result.emission)} in all, {charge}."
            if case.emission_cap is not None:
                section.text += (
                    f" The cap is {number_text(case.emission_cap)},"
                    f" with a shadow price of {result.emission_cap_price:.6g}."
                )
            section.chart = charts.emissions(case.units.ids, emitted)
    return section


def _settlement(result: Result) -> Section:
    if not (parties := settlement_summary(result)):
        return Section("settlement", "Settlement", "This result has no settlement.", wide=True)
    rows = [
        [party, *(number_text(money[name]) if name in money else "" for name in MONEY)]
        for party, money in parties.items()
    ]
    if rent := result.settlement.congestion_rent:
        cells = (number_text(sum(rent)) if name == "payment" else "" for name in MONEY)
        rows.append(["of which congestion rent", *cells])
    text = "Money received is positive. Profit and surplus are before make-whole payments."
    if len(result.settlement.accounts) > charts.MAX_ROWS:
        text += f" The chart shows the {charts.MAX_ROWS} largest payments."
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
    if ran := [stage.name for stage in result.plan if stage.status == STAGE_STATUS_RAN]:
        text += f" The plan ran {', '.join(ran).replace('_', ' ')}."
    return Section("convergence", "Convergence", text, charts.convergence(result), wide=True)


def _dispatch(result: Result, full: _FullResult | None) -> Section:
    units = result.generators or result.customers
    power = np.array([list(unit.mw) for unit in units]).reshape(len(units), len(result.prices))
    layers = charts.by_unit([unit.id for unit in units], power)
    demand_mw = None
    text = "Output of each generator" if result.generators else "Consumption of each customer"
    if full:
        case, dispatch = full
        mw = dispatch.mw
        sellers = case.units.generators
        demand_mw = bus_demand_mw(case).sum(axis=0) + mw[sellers:].sum(axis=0)
        if mw[:sellers].any(axis=1).sum() > _MANY_UNITS:
            cost = valuation.hourly_value(case, mw, dispatch.on)
            layers = charts.by_cost(mw[:sellers], cost[:sellers])
            text = "Output of the generators, in bands of their mean cost per MWh"
        text += ", against fixed load plus customers"
        if case.stores.ids:
            layers.append(("Storage", dispatch.storage_mw.clip(min=0).sum(axis=0), charts.INK))
            demand_mw -= dispatch.storage_mw.clip(max=0).sum(axis=0)
            text += " and charging"
    chart = charts.dispatch(result, layers, demand_mw)
    return Section("dispatch", "Dispatch", f"{text}.", chart, wide=True)


def _curves(result: Result, full: _FullResult | None) -> tuple[Section, list[dict[str, Any]]]:
    """The section, and what it draws in each period."""
    if not full:
        return Section("curves", "Supply and demand", _NEEDS_BOOK), []
    case, dispatch = full
    sold_mw = np.vstack([dispatch.mw[: case.units.generators], dispatch.storage_mw.clip(min=0)])
    books = merit_orders(case, np.array(result.prices), dispatch)
    periods: list[dict[str, Any]] = [
        book | {"mw": sold, "price": price}
        for book, sold, price in zip(books, sold_mw.sum(axis=0), result.prices, strict=True)
    ]
    text = "Marginal prices of the orders"
    causes = ["Ramp limits", "prohibited zones", "valve points", "reserve"]
    if case.commitment.decided.any():
        text += " of the units that are on"
        causes.append("start-up costs")
    if case.stores.ids:
        text += ", with storage as scheduled"
    if result.buses:
        text += ". All buses are pooled, and the point is at their mean LMP"
        causes.insert(0, "Congested lines")
        by_period = zip(*(bus.prices for bus in result.buses), strict=True)
        for period, prices in zip(periods, by_period, strict=True):
            period["spread"] = [min(prices), max(prices)]
    text += f". {', '.join(causes).capitalize()} and losses can move the point off their crossing."
    return Section("curves", "Supply and demand", text, by_period=True), periods


def _side_by_side(*sections: Section) -> list[Section]:
    """A chart stands beside another chart, or else takes the whole width."""
    drawn = [bool(section.chart or section.by_period) for section in sections]
    for section in sections:
        section.wide = drawn not in ([True, True], [False, False])
    return list(sections)


def _result_page(result: Result, case: Case | None) -> Page:
    full = _full_result(result, case)
    network = own_network(result, full.case.network) if full else None
    sections = []
    if full or result.generators or result.customers:
        sections.append(_dispatch(result, full))
    prices = Section("prices", "Prices", "One price a period, per MWh.", charts.prices(result))
    if result.buses:
        prices = grid.price_range(result)
        text = "Buses are placed by their connections, not by geography. Hover for figures."
        drawing = [Section("grid", "Grid", text, by_period=True)] if network else []
        sections += _side_by_side(*drawing, grid.prices_by_bus(result))
    curves, periods = _curves(result, full)
    sections += _side_by_side(prices, curves)
    linked = [operation.storage_units(result, case)] if result.storages else []
    if any(unit.on for unit in result.generators):
        linked.insert(0, operation.commitment(result, case, full.dispatch.on if full else None))
    sections += _side_by_side(*linked)
    sections += _side_by_side(*reserves.sections(result))
    if result.lines or result.links:
        sections.append(grid.loaded_lines(result, network))
    sections += _side_by_side(_ramps(full), _emissions(result, full))
    sections += [_settlement(result), _convergence(result)]
    cards = _headline(result, case)
    drawn = grid.drawing(result, network) if network else None
    return Page(sections, cards, result.notes, periods, account_totals(result), drawn)


def _frontier_page(traced: Frontier) -> Page:
    text = "Each point is a feasible schedule. No other has both more welfare and less emission."
    table = frontier_table(traced)
    section = Section("frontier", "Frontier", text, charts.frontier(traced), True, table)
    cards = [
        ("Most welfare", number_text(p.welfare), f"emission {number_text(p.emission)}")
        for p in traced.points[:1]
    ] + [
        ("Least emission", number_text(p.emission), f"welfare {number_text(p.welfare)}")
        for p in traced.points[-1:]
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
