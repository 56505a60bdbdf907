"""Finds every fault in a `Case` message, each with its field path."""

import math
from collections.abc import Iterator, Sequence

from gridclear.market.case import limits
from gridclear.market.checks.fields import (
    MAX_GUESSES,
    Coverage,
    Ids,
    check_number,
    check_series,
    unknown,
)
from gridclear.market.checks.network import check_network
from gridclear.market.checks.orders import (
    check_capacity,
    check_commitment_terms,
    check_no_load_cost,
    check_order,
    commitment_terms,
)
from gridclear.market.checks.reserves import check_reserves
from gridclear.market.checks.storage import check_storage
from gridclear.market.errors import Fault
from gridclear.v1 import case_pb2 as pb

_MAX_OVERLAPS = 10_000


def find_faults(case: pb.Case) -> list[Fault]:
    """All that is wrong with the case; an empty list means that it is valid."""
    if not 1 <= case.periods <= limits.MAX_PERIODS:
        return list(_check_without_horizon(case))
    if too_big := list(_check_size(case)):
        return too_big
    return [
        *_check_market(case),
        *_check_units(case),
        *_check_book(case, "offers", case.offers, case.generators),
        *_check_book(case, "bids", case.bids, case.customers),
        *_check_losses(case),
        *check_storage(case),
        *check_network(case),
        *check_reserves(case),
    ]


def _check_without_horizon(case: pb.Case) -> Iterator[Fault]:
    """The bad number of periods, and the faults that do not depend on it."""
    yield Fault("periods", f"must be from 1 to {limits.MAX_PERIODS:,}, not {case.periods}")
    short = pb.Case()
    short.CopyFrom(case)
    short.periods = 1
    dependent = ("periods", "load_mw", "reserve_mw")
    for fault in find_faults(short):
        if not fault.path.endswith(dependent) and not fault.message.endswith("of 1 periods"):
            yield fault


def _check_size(case: pb.Case) -> Iterator[Fault]:
    units = len(case.generators) + len(case.customers) + len(case.storages)
    buses = len(case.network.buses)
    branches = len(case.network.lines) + len(case.network.links)
    grid = (buses + branches) * case.periods
    # A unit has at most one order a period. A small excess is reported later, overlap by overlap.
    if (count := len(case.offers) + len(case.bids)) > units * case.periods + _MAX_OVERLAPS:
        problem = f"{count:,} orders are more than one for each unit in each period"
        yield Fault("offers" if len(case.offers) >= len(case.bids) else "bids", problem)
        return
    orders: list[pb.Offer | pb.Bid] = [*case.offers, *case.bids]
    blocks = sum((len(o.blocks) + len(o.curves)) * (len(o.periods) or case.periods) for o in orders)
    reserve_blocks = sum(
        max(len(o.blocks), 1) * (len(o.periods) or case.periods) for o in case.reserve_offers
    )
    products = len(case.reserve_products)
    requirements = len(case.reserve_requirements)
    for path, count, what, limit in (
        ("generators", units, "units", limits.MAX_UNITS),
        ("periods", units * case.periods, "units times periods", limits.MAX_UNIT_PERIODS),
        ("offers", blocks, "blocks times their periods", limits.MAX_BLOCK_PERIODS),
        ("reserve_products", products, "products", limits.MAX_RESERVE_PRODUCTS),
        (
            "reserve_offers",
            reserve_blocks,
            "blocks times their periods",
            limits.MAX_RESERVE_BLOCK_PERIODS,
        ),
        ("reserve_requirements", requirements, "requirements", limits.MAX_RESERVE_REQUIREMENTS),
        ("losses.rows", len(case.losses.rows), "rows", limits.MAX_LOSS_ROWS),
        ("network.buses", buses, "buses", limits.MAX_BUSES),
        ("network.lines", branches, "lines and links", limits.MAX_BRANCHES),
        ("network", grid, "buses, lines and links times periods", limits.MAX_NETWORK_PERIODS),
    ):
        if count > limit:
            yield Fault(path, f"{count:,} {what} are over the limit of {limit:,}")


def _check_market(case: pb.Case) -> Iterator[Fault]:
    if case.HasField("period_minutes") and not 1e-3 <= case.period_minutes <= 1e6:
        yield Fault("period_minutes", f"must be from 0.001 to 1e6, not {case.period_minutes:g}")
    for name, lowest in (("load_mw", -limits.MAX_MW), ("reserve_mw", 0.0)):
        yield from check_series(name, getattr(case, name), case.periods, lowest)
    for name in ("emission_price", "emission_cap", "shortage_price", "reserve_shortage_price"):
        yield from check_number(name, getattr(case, name), 0.0)
    yield from check_number("surplus_price", case.surplus_price)


def _check_units(case: pb.Case) -> Iterator[Fault]:
    ids = Ids()
    for field in ("generators", "customers"):
        for i, unit in enumerate(getattr(case, field)):
            path = f"{field}[{i}]"
            yield from ids.check(path, unit.id)
            for name in ("ramp_up_mw_per_hour", "ramp_down_mw_per_hour"):
                yield from check_number(f"{path}.{name}", getattr(unit, name), 0.0)
            for name in ("initial_mw", "registered_capacity_mw"):
                yield from check_number(f"{path}.{name}", getattr(unit, name), 0.0, limits.MAX_MW)
            if field == "generators":
                yield from _check_generator(path, unit)
    for i, storage in enumerate(case.storages):
        yield from ids.check(f"storages[{i}]", storage.id)


def _check_generator(path: str, unit: pb.Generator) -> Iterator[Fault]:
    yield from check_number(f"{path}.reserve_limit_mw", unit.reserve_limit_mw, 0.0)
    yield from check_number(f"{path}.no_load_cost_cap", unit.no_load_cost_cap, 0.0)
    for field, value in unit.emission.ListFields():
        yield from check_number(f"{path}.emission.{field.name}", value)
    for field, value in unit.commitment.ListFields():
        highest = limits.MAX_HOURS if field.name.endswith("hours") else limits.MAX_MW
        yield from check_number(f"{path}.commitment.{field.name}", value, 0.0, highest)
    if len(unit.prohibited_zones) > limits.MAX_ZONES:
        yield Fault(f"{path}.prohibited_zones", f"are over the limit of {limits.MAX_ZONES:,}")
        return
    for k, zone in enumerate(unit.prohibited_zones):
        where = f"{path}.prohibited_zones[{k}]"
        yield from check_number(f"{where}.from_mw", zone.from_mw, 0.0, limits.MAX_MW)
        yield from check_number(f"{where}.to_mw", zone.to_mw, 0.0, limits.MAX_MW)
        if zone.to_mw <= zone.from_mw:
            yield Fault(f"{where}.to_mw", f"{zone.to_mw:g} must be above from_mw {zone.from_mw:g}")


def _check_book(
    case: pb.Case,
    field: str,
    orders: Sequence[pb.Offer | pb.Bid],
    units: Sequence[pb.Generator | pb.Customer],
) -> Iterator[Fault]:
    kind = "generator" if field == "offers" else "customer"
    known = {unit.id: unit for unit in units}
    coverage = Coverage(field, case.periods)
    guesses = MAX_GUESSES
    for i, order in enumerate(orders):
        path = f"{field}[{i}]"
        unit_id = getattr(order, kind)
        unit = known.get(unit_id)
        if unit is None:
            guesses -= 1
            yield Fault(f"{path}.{kind}", unknown(kind, unit_id, known, guess=guesses >= 0))
        yield from check_order(path, order)
        if unit is not None and unit.HasField("registered_capacity_mw"):
            yield from check_capacity(path, order, unit)
        if isinstance(unit, pb.Generator) and unit.HasField("no_load_cost_cap"):
            assert isinstance(order, pb.Offer)
            yield from check_no_load_cost(path, order, unit)
        if isinstance(order, pb.Offer) and commitment_terms(order):
            yield from check_commitment_terms(path, order, unit)
        if isinstance(unit, pb.Generator) and unit.emission.exp_scale:
            max_mw = order.max_mw or sum(block.mw for block in order.blocks)
            if unit.emission.exp_rate * max_mw > math.log(limits.MAX_MONEY):
                problem = f"the emission.exp_rate of {unit_id!r} overflows at {max_mw:g} MW"
                yield Fault(f"{path}.max_mw", problem)
        yield from coverage.check(i, unit_id, order.periods)


def _check_losses(case: pb.Case) -> Iterator[Fault]:
    losses = case.losses
    if losses.HasField("base_mva") and not 1e-6 <= losses.base_mva <= limits.MAX_MW:
        yield Fault("losses.base_mva", f"must be a positive number, not {losses.base_mva:g}")
    yield from check_number("losses.b00", losses.b00)
    known = {unit.id for unit in case.generators}
    seen = set()
    for i, row in enumerate(losses.rows):
        path = f"losses.rows[{i}]"
        if row.generator not in known:
            problem = unknown("generator", row.generator, known, guess=i < MAX_GUESSES)
            yield Fault(f"{path}.generator", problem)
        elif row.generator in seen:
            yield Fault(f"{path}.generator", f"{row.generator!r} has two rows")
        seen.add(row.generator)
        if len(row.b) != len(losses.rows):
            yield Fault(f"{path}.b", f"has {len(row.b)} values for {len(losses.rows)} rows")
        if not sum(map(abs, row.b)) <= limits.MAX_MONEY:
            for k, value in enumerate(row.b):
                yield from check_number(f"{path}.b[{k}]", value)
        yield from check_number(f"{path}.b0", row.b0)
        if row.b0 >= 1:
            yield Fault(f"{path}.b0", f"{row.b0:g} would lose all of the unit's output")
