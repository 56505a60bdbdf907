"""Lays a case out in its tables, so that reading them gives the same case."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from gridclear.market.formats.case_tables.network_headings import ANGLES, ENDS, LINE, LINK, RATINGS
from gridclear.market.formats.case_tables.reserves import reserve_tables
from gridclear.market.formats.case_tables.schemas import (
    CAPACITY,
    COMMITMENT,
    CURVE,
    EMISSION,
    LIMITS,
    MOTION,
    NO_LOAD_CAP,
    PLAIN,
    RARE_FLAGS,
    RARE_SETTINGS,
    SERIES,
    SETTINGS,
    STORAGE,
    STORAGE_OFFER,
)
from gridclear.market.formats.sheets.cells import period_cell, series_rows, stated, used_columns
from gridclear.market.formats.sheets.sheet import Rows
from gridclear.v1 import case_pb2 as pb


def _orders(case: pb.Case) -> Rows:
    records: list[dict[str, Any]] = []
    orders: list[tuple[str, str, pb.Offer | pb.Bid]] = [
        *((offer.generator, "sell", offer) for offer in case.offers),
        *((bid.customer, "buy", bid) for bid in case.bids),
    ]
    for unit, side, order in orders:
        steps: list[dict[str, Any]] = [{"mw": b.mw, "price": b.price} for b in order.blocks]
        for curve in order.curves:
            terms = zip(CURVE, stated(curve, CURVE), strict=True)
            steps.append(dict(terms) | {"linear": curve.linear})
        prices = [block.price for block in order.blocks]
        if prices != sorted(prices, reverse=side == "buy") or len(order.curves) > 1:
            steps = [step | {"step": k} for k, step in enumerate(steps, 1)]
        steps[0].update(zip(LIMITS, stated(order, LIMITS), strict=True))
        steps[0]["must_run"] = "yes" if getattr(order, "must_run", False) else None
        owner = {"unit": unit, "side": side, "period": period_cell(order.periods)}
        records += [owner | step for step in steps]
    used = {name for record in records for name, value in record.items() if value is not None}
    header = [*PLAIN, *(name for name in ("step", *LIMITS, *CURVE, "must_run") if name in used)]
    return [header, *([record.get(name) for name in header] for record in records)]


def _generators(case: pb.Case) -> Rows:
    limits = (*MOTION, "reserve_limit_mw")
    rows: Rows = [
        ("id", *limits, *EMISSION, CAPACITY, "bus", "commitment", *COMMITMENT, NO_LOAD_CAP)
    ]
    for unit in case.generators:
        emission = [getattr(unit.emission, name.removeprefix("emission_")) for name in EMISSION]
        terms = emission if unit.HasField("emission") else [None] * len(EMISSION)
        later = stated(unit, (CAPACITY, "bus"))
        rules = [
            "yes" if unit.HasField("commitment") else None,
            *stated(unit.commitment, COMMITMENT),
        ]
        rows.append(
            (unit.id, *stated(unit, limits), *terms, *later, *rules, *stated(unit, [NO_LOAD_CAP]))
        )
    return used_columns(
        rows, ("bus",), ("commitment", *COMMITMENT), ("start_minutes",), (NO_LOAD_CAP,)
    )


def _startup_costs(case: pb.Case) -> Iterator[Sequence[Any]]:
    offers: dict[str, list[pb.Offer]] = {}
    for offer in case.offers:
        offers.setdefault(offer.generator, []).append(offer)
    for generator, own in offers.items():
        alike = all(offer.startup_costs == own[0].startup_costs for offer in own)
        for offer in own[:1] if alike else own:
            period = period_cell(() if alike else offer.periods)
            yield from ((generator, period, e.after_hours, e.cost) for e in offer.startup_costs)


def _with_series(
    owners: Sequence[Any], fixed: Sequence[str], series: Sequence[str], periods: int
) -> Rows:
    """Each owner has one row, or as many as its series need."""
    rows: Rows = [(*fixed, "period", *series)]
    for owner in owners:
        values = series_rows(owner, series, periods) or [("all", *[None] * len(series))]
        rows += [(*stated(owner, fixed), *row) for row in values]
    return rows


def _optional_tables(case: pb.Case) -> dict[str, Rows]:
    network = case.network
    line = *ENDS, *LINE, "contingency", *ANGLES
    storage_offers = (
        (o.storage, period_cell(o.periods), *(getattr(o, name) for name in STORAGE_OFFER))
        for o in case.storage_offers
    )
    storage = (
        (s.id, s.bus or None, s.capacity_mwh, *stated(s, STORAGE[3:])) for s in case.storages
    )
    lines = (
        (*stated(each, line), period_cell(each.out_periods) if each.out_periods else None)
        for each in network.lines
    )
    ratings = (
        (each.id, period_cell(rating.periods), *stated(rating, RATINGS))
        for each in network.lines
        for rating in each.ratings
    )
    return {
        "startup_costs": [("generator", "period", "after_hours", "cost"), *_startup_costs(case)],
        "storages": used_columns([STORAGE, *storage], ["registered_capacity_mw"]),
        "storage_offers": [("storage", "period", *STORAGE_OFFER), *storage_offers],
        "buses": _with_series(network.buses, ("id", "load_share"), ("load_mw",), case.periods),
        "lines": used_columns([(*line, "out_periods"), *lines], ANGLES),
        "line_ratings": [("line", "period", *RATINGS), *ratings],
        "links": _with_series(network.links, ENDS, LINK, case.periods),
        **reserve_tables(case),
    }


def case_tables(case: pb.Case, even_empty: Collection[str] = ()) -> dict[str, Rows]:
    """The tables, so that reading them gives the same message.

    Those of start-ups, storage, a network and reserve products are there if they have rows, or are
    in `even_empty`.
    """
    settings = dict(zip(SETTINGS, stated(case, SETTINGS), strict=True))
    [settings["loss_base_mva"]] = stated(losses := case.losses, ["base_mva"])
    settings["loss_b00"] = losses.b00 if case.HasField("losses") else None
    rare = (*stated(case, RARE_FLAGS), *stated(case.network, ["base_mva"]))
    settings |= {name: value for name, value in zip(RARE_SETTINGS, rare, strict=True) if value}
    customer = ("id", *MOTION, CAPACITY, "bus")
    customers: Rows = [customer, *(stated(unit, customer) for unit in case.customers)]
    return {
        "market": [("setting", "value"), *settings.items()],
        "periods": [("period", *SERIES), *series_rows(case, SERIES, case.periods)],
        "generators": _generators(case),
        "customers": used_columns(customers, ("bus",)),
        "orders": _orders(case),
        "zones": [
            ("generator", "from_mw", "to_mw"),
            *((g.id, z.from_mw, z.to_mw) for g in case.generators for z in g.prohibited_zones),
        ],
        "losses": [
            ("generator", *(f"b{k}" for k in range(len(losses.rows) + 1))),
            *((row.generator, row.b0, *row.b) for row in losses.rows),
        ],
        **{
            name: rows
            for name, rows in _optional_tables(case).items()
            if rows[1:] or name in even_empty or (name == "storage_offers" and case.storages)
        },
    }
