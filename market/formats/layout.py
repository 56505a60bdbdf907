"""The tables of a case: their columns, and a case laid out in them."""

from collections.abc import Collection
from typing import Any

from gridclear.market.formats.cells import period_cell, series_rows, stated, used_columns
from gridclear.market.formats.extra_layout import COMMITMENT, EXTRA_SCHEMAS, extra_tables
from gridclear.market.formats.headings import Schema, key
from gridclear.market.formats.sheets import Rows
from gridclear.v1 import case_pb2 as pb

SETTINGS = (
    *("name", "description", "periods", "period_minutes", "emission_price", "emission_cap"),
    *("shortage_price", "surplus_price", "loss_base_mva", "loss_b00"),
    *("reserve_shortage_price", "minimums_at_own_risk"),
)
# These are written only where they are set.
RARE_SETTINGS = ("reserve_within_ramp", "base_mva")
FLAGS = ("minimums_at_own_risk", "reserve_within_ramp")
CAPACITY = "registered_capacity_mw"
SERIES = ("load_mw", "reserve_mw")
MOTION = ("ramp_up_mw_per_hour", "ramp_down_mw_per_hour", "initial_mw")
EMISSION = tuple(f"emission_{f.name}" for f in pb.Emission.DESCRIPTOR.fields)
LIMITS = ("min_mw", "max_mw", "no_load_cost")
CURVE = tuple(f.name for f in pb.Curve.DESCRIPTOR.fields)
PLAIN = ("unit", "side", "period", "mw", "price")
ORDER_ALIASES = {
    **dict.fromkeys(("id", "unit_id", "participant"), "unit"),
    **dict.fromkeys(("periods", "hour"), "period"),
    **dict.fromkeys(("quantity", "quantity_mw", "volume_mw"), "mw"),
    "price_per_mwh": "price",
}
_ID = {"unit": "id", "generator": "id", "customer": "id"}
_OWNER = {"unit": "generator", "id": "generator"}
SCHEMAS = {
    "market": Schema(("setting",), ("value",), ("setting", "value")),
    "periods": Schema(("period",), SERIES, ("period",), {"hour": "period", "load": "load_mw"}),
    "generators": Schema(
        ("id", "bus", "commitment", "initially_on"),
        (
            *MOTION,
            "reserve_limit_mw",
            *EMISSION,
            CAPACITY,
            "startup_cost",
            *(n for n in COMMITMENT if n != "initially_on"),
        ),
        ("id",),
        _ID,
    ),
    "customers": Schema(("id", "bus"), (*MOTION, CAPACITY), ("id",), _ID),
    "orders": Schema(
        (*PLAIN[:3], "bus", "must_run"),
        (*PLAIN[3:], "step", *LIMITS, *CURVE, "startup_cost"),
        PLAIN[:2],
        ORDER_ALIASES | dict.fromkeys(("node", "bidding_zone"), "bus"),
    ),
    "zones": Schema(
        ("generator",), ("from_mw", "to_mw"), ("generator", "from_mw", "to_mw"), _OWNER
    ),
    "losses": Schema(("generator",), ("b0",), ("generator",), _OWNER, numbered="b"),
    **EXTRA_SCHEMAS,
}


def table_named(title: str) -> str | None:
    """The table that a sheet, file or frame of this title is, whatever its case and spacing."""
    return next((name for name in SCHEMAS if key(name) == key(title)), None)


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
    rows: Rows = [("id", *limits, *EMISSION, CAPACITY, "bus", "commitment", *COMMITMENT)]
    for unit in case.generators:
        emission = [getattr(unit.emission, name.removeprefix("emission_")) for name in EMISSION]
        terms = emission if unit.HasField("emission") else [None] * len(EMISSION)
        later = stated(unit, (CAPACITY, "bus"))
        rules = [
            "yes" if unit.HasField("commitment") else None,
            *stated(unit.commitment, COMMITMENT),
        ]
        rows.append((unit.id, *stated(unit, limits), *terms, *later, *rules))
    return used_columns(rows, ("bus",), ("commitment", *COMMITMENT))


def case_tables(case: pb.Case, even_empty: Collection[str] = ()) -> dict[str, Rows]:
    """The tables, so that reading them gives the same message.

    Those of start-ups, stores and a network are there if they have rows, or are in `even_empty`.
    """
    settings = dict(zip(SETTINGS, stated(case, SETTINGS), strict=True))
    [settings["loss_base_mva"]] = stated(losses := case.losses, ["base_mva"])
    settings["loss_b00"] = losses.b00 if case.HasField("losses") else None
    rare = (*stated(case, RARE_SETTINGS[:1]), *stated(case.network, RARE_SETTINGS[1:]))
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
            for name, rows in extra_tables(case).items()
            if rows[1:] or name in even_empty or (name == "storage_offers" and case.storages)
        },
    }
