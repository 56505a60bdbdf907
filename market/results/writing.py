"""Writes an audited dispatch, its prices and the notes on it into a result."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gridclear.market.audit import TOLERANCE_MW, Audit
from gridclear.market.audit.dispatch import Dispatch, award_ids, complete
from gridclear.market.case import Case, Floats
from gridclear.market.results.series import add_series
from gridclear.v1.result_pb2 import (
    FrontierPoint,
    ReserveRequirementResult,
    Result,
    Schedule,
    StorageSchedule,
)

# Far below every tolerance, and a full line reads as 40 rather than 39.99999999999999.
_DECIMALS = 10
# How a note begins, by the result's field that it is about.
IMBALANCE_NOTES = {
    "unserved_mw": "Demand is left unserved",
    "surplus_mw": "Generation exceeds demand",
    "reserve_shortage_mw": "Spinning reserve falls short",
}
_MAX_LISTED = 20


def write_schedules(
    case: Case, dispatch: Dispatch | Floats, audit: Audit, result: Result | FrontierPoint
) -> None:
    """Fills in `generators`, `customers`, `storages`, `reserve_awards`, `lines` and `links`."""
    full = complete(case, dispatch)
    ids = case.units.ids
    sellers = case.units.generators
    add_series(result, "generators", ids[:sellers], mw=full.mw[:sellers])
    add_series(result, "customers", ids[sellers:], mw=full.mw[sellers:])
    for i in np.flatnonzero(case.commitment.decided).tolist():
        result.generators[i].on.extend(full.on[i].tolist())
    for k in np.flatnonzero(audit.customer_unserved_mw.any(axis=1)).tolist():
        result.customers[k].unserved_mw.extend(audit.customer_unserved_mw[k].round(_DECIMALS))
    if case.stores.ids:
        level_mwh = audit.level_mwh.round(_DECIMALS)
        add_series(result, "storages", case.stores.ids, mw=full.storage_mw, level_mwh=level_mwh)
    for (unit_id, product), mw in zip(award_ids(case), full.award_mw + 0.0, strict=True):
        result.reserve_awards.add(unit=unit_id, product=product, mw=mw.tolist())
    if network := case.network:
        buses = np.concatenate([case.units.bus, case.stores.bus]).tolist()
        units: list[Any] = [*result.generators, *result.customers, *result.storages]
        for unit, bus in zip(units, buses, strict=True):
            unit.bus = network.bus_ids[bus]
        add_series(result, "lines", network.line_ids, mw=audit.line_mw.round(_DECIMALS))
        add_series(result, "links", network.link_ids, mw=full.link_mw)


def write_prices(case: Case, audit: Audit, lmps: Floats, result: Result) -> None:
    """Fills in `prices` and, with a network, `buses`. `lmps` is shaped (bus, period)."""
    result.prices[:] = (load_weighted_price(lmps, audit.bus_demand_mw) + 0.0).tolist()
    if case.network:
        add_series(result, "buses", case.network.bus_ids, prices=lmps)
        for name, mw in (
            ("unserved_mw", audit.bus_unserved_mw),
            ("surplus_mw", audit.bus_surplus_mw),
        ):
            for bus in np.flatnonzero(mw.any(axis=1)).tolist():
                getattr(result.buses[bus], name).extend((mw[bus] + 0.0).tolist())


def write_reserve_prices(case: Case, audit: Audit, prices: Floats, result: Result) -> None:
    """Fills in `reserve_requirements` and the awards' prices, from (requirement, period)."""
    reserves = case.reserves
    add_series(
        result,
        "reserve_requirements",
        reserves.requirement_ids,
        prices=prices,
        shortage_mw=audit.requirement_shortage_mw.round(_DECIMALS),
        required_mw=reserves.required_mw,
    )
    write_award_prices(case, prices, result)


def write_award_prices(case: Case, prices: Floats, result: Result) -> None:
    """From those of the requirements. The awards must be in the order of the case."""
    for award, own in zip(result.reserve_awards, case.reserves.award_prices(prices), strict=True):
        award.prices[:] = (own + 0.0).tolist()


def requirement_prices(result: Result) -> list[ReserveRequirementResult]:
    """The public part of each reserve requirement."""
    return [ReserveRequirementResult(id=r.id, prices=r.prices) for r in result.reserve_requirements]


def proven_gap(result: Result) -> float:
    """Infinite without a bound. Release 0.2 left it unset then, which reads as 0."""
    return result.gap if result.HasField("gap") else math.inf


def demand_weights(demand_mw: Floats) -> Floats:
    """Each bus's share of the positive fixed demand; equal shares in a period with none."""
    weights = np.maximum(demand_mw, 0.0)
    weights[:, ~weights.any(axis=0)] = 1.0
    return np.asarray(weights / weights.sum(axis=0))


def load_weighted_price(lmps: Floats, demand_mw: Floats) -> Floats:
    """The mean LMP, weighted by demand. Where all buses agree, it is their price to the bit."""
    weights = demand_weights(demand_mw)
    heaviest = lmps[weights.argmax(axis=0), np.arange(weights.shape[1])]
    return np.asarray(heaviest + (weights * (lmps - heaviest)).sum(axis=0))


def add_notes(case: Case, audit: Audit, result: Result) -> None:
    """Notes unserved and surplus energy, short reserve and skipped contingencies."""
    for mw, field, by_bus in (
        (audit.bus_unserved_mw, "unserved_mw", True),
        (audit.bus_surplus_mw, "surplus_mw", True),
        (audit.reserve_shortage_mw[None], "reserve_shortage_mw", False),
    ):
        note = IMBALANCE_NOTES[field]
        needed = mw > TOLERANCE_MW
        if needed.any():
            note += f" in period {', '.join(map(str, np.flatnonzero(needed.any(axis=0)) + 1))}"
            if by_bus and case.network:
                buses = [case.network.bus_ids[k] for k in np.flatnonzero(needed.any(axis=1))]
                note += f", at bus {listed(buses)}"
            result.notes.append(f"{note}.")
    result.notes.extend(f"{note}." for note in requirement_notes(result))
    result.notes.extend(shedding_notes(result.customers))
    if audit.skipped_bridges:
        result.notes.append(
            f"The loss of line {listed(audit.skipped_bridges)} would split an island, "
            "and is skipped as a contingency where it would."
        )


def requirement_notes(result: Result, last_period: int | None = None) -> list[str]:
    """A note, without its full stop, for each reserve requirement that falls short."""
    notes = []
    for requirement in result.reserve_requirements:
        shortage_mw = requirement.shortage_mw[:last_period]
        if shown := ", ".join(str(t) for t, mw in enumerate(shortage_mw, 1) if mw):
            notes.append(f"The reserve requirement {requirement.id} falls short in period {shown}")
    return notes


def shedding_notes(customers: Iterable[Schedule]) -> list[str]:
    """A note that names the customers whose minimums are shed, if there are any."""
    if not (shed := [buyer for buyer in customers if any(buyer.unserved_mw)]):
        return []
    periods = sorted({t for buyer in shed for t, mw in enumerate(buyer.unserved_mw, 1) if mw})
    return [
        f"Part of the minimum of {listed([buyer.id for buyer in shed])} is shed in period "
        f"{', '.join(map(str, periods))}. Only what is served is billed; see unserved_mw."
    ]


def served_mw(unit: Schedule | StorageSchedule) -> list[float]:
    """A unit's power, less what is shed of a customer's."""
    shed = getattr(unit, "unserved_mw", ())
    return [mw - cut for mw, cut in zip(unit.mw, shed, strict=True)] if shed else list(unit.mw)


def listed(ids: Sequence[str]) -> str:
    more = f" and {len(ids) - _MAX_LISTED:,} more" if len(ids) > _MAX_LISTED else ""
    return ", ".join(ids[:_MAX_LISTED]) + more
