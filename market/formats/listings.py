"""Reads the tables that list generators, customers and stores, their starts and stores' offers."""

from collections.abc import Sequence
from typing import Any

from gridclear.market.formats.draft import no_such
from gridclear.market.formats.extra_layout import COMMITMENT, TRADE
from gridclear.market.formats.orders import Origins
from gridclear.market.formats.table import Table
from gridclear.v1 import case_pb2 as pb


def read_units(table: Table, field: str, case: pb.Case, origins: Origins) -> None:
    units: Any = getattr(case, field)
    apart = ("id", "bus", "commitment", *COMMITMENT, *TRADE, "startup_cost")
    numbers = [name for name in table.columns if name not in apart]
    for r in table.rows:
        origins[f"{field}[{len(units)}]"] = table, r, ""
        unit = units.add(id=table.text(r, "id"), bus=table.text(r, "bus", required=False))
        for name in numbers:
            if (value := table.number(r, name, required=name == "capacity_mwh")) is not None:
                owner = unit.emission if name.startswith("emission_") else unit
                setattr(owner, name.removeprefix("emission_"), value)
        if field == "generators":
            _read_commitment(table, r, unit)
        elif any(table.cell(r, name) is not None for name in TRADE):  # a store's, for all periods
            _add_storage_offer(table, r, unit.id, (), case, origins)


def _read_commitment(table: Table, r: int, unit: pb.Generator) -> None:
    """Where the cell `commitment` is empty, any of its rules stands for a yes."""
    if table.flag(r, "commitment"):
        unit.commitment.SetInParent()
    elif table.cell(r, "commitment") is not None:
        return
    if table.cell(r, "startup_cost") is not None:
        unit.commitment.SetInParent()
    for name in COMMITMENT:
        value = (table.flag(r, name) or None) if name == "initially_on" else table.number(r, name)
        if value is not None:
            setattr(unit.commitment, name, value)


def read_storage_offers(table: Table, case: pb.Case, origins: Origins) -> None:
    for r in table.rows:
        store, periods = table.text(r, "storage"), table.periods(r)
        _add_storage_offer(table, r, store, periods, case, origins)


def _add_storage_offer(
    table: Table,
    r: int,
    store: str | None,
    periods: Sequence[int] | None,
    case: pb.Case,
    origins: Origins,
) -> None:
    terms = {name: table.number(r, name) or 0.0 for name in TRADE}
    if store and periods is not None:
        origins[f"storage_offers[{len(case.storage_offers)}]"] = table, r, ""
        case.storage_offers.add(storage=store, periods=periods, **terms)


def read_generators_starts(table: Table, case: pb.Case, origins: Origins) -> None:
    """A generator's `startup_cost` goes to each of its offers that has none of its own."""
    rows = zip(case.generators, table.rows, strict=False)
    costs = {unit.id: (table.number(r, "startup_cost"), r) for unit, r in rows}
    for k, offer in enumerate(case.offers):
        cost, r = costs.get(offer.generator, (None, 0))
        if cost and not offer.startup_costs:
            offer.startup_costs.add(cost=cost)
            origins[f"offers[{k}].startup_costs"] = table, r, "startup_cost"


def read_startup_costs(table: Table, case: pb.Case, origins: Origins) -> None:
    """A row goes to each of its generator's offers that lies within its periods."""
    offers: dict[str, list[int]] = {unit.id: [] for unit in case.generators}
    for k, offer in enumerate(case.offers):
        offers.get(offer.generator, []).append(k)
    horizon = range(1, case.periods + 1)
    for hours, r in sorted((table.number(r, "after_hours") or 0.0, r) for r in table.rows):
        unit, periods, cost = table.text(r, "generator"), table.periods(r), table.needed(r, "cost")
        if unit is None or periods is None or r in table.spoilt:
            continue
        if unit not in offers:
            known = offers if len(table.spoilt) < 10 else ()  # each guess scans all ids
            table.fault(r, "generator", no_such("generator", unit, known))
            continue
        covered = set(periods or horizon)
        touched = [
            k for k in offers[unit] if not covered.isdisjoint(case.offers[k].periods or horizon)
        ]
        if not touched:
            table.fault(r, "period", f"{unit!r} has no offer then")
        for k in touched:
            offer = case.offers[k]
            if periods and not covered.issuperset(offer.periods or horizon):
                table.fault(
                    r, "period", f"covers only part of an offer of {unit!r}; split the offer"
                )
                break
            origins.setdefault(f"offers[{k}].startup_costs", (table, r, "generator"))
            origins[f"offers[{k}].startup_costs[{len(offer.startup_costs)}]"] = table, r, ""
            offer.startup_costs.add(after_hours=hours, cost=cost)
