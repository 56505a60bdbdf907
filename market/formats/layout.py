"""The tables of a case: their columns, and a case laid out in them."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

from gridclear.market.formats.headings import Schema
from gridclear.market.formats.sheets import Rows
from gridclear.v1 import case_pb2 as pb

SETTINGS = (
    *("name", "description", "periods", "period_minutes", "emission_price", "emission_cap"),
    *("shortage_price", "surplus_price", "loss_base_mva", "loss_b00"),
    *("reserve_shortage_price", "minimums_at_own_risk"),
)
FLAGS = ("minimums_at_own_risk",)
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
    "generators": Schema(("id",), (*MOTION, "reserve_limit_mw", *EMISSION, CAPACITY), ("id",), _ID),
    "customers": Schema(("id",), (*MOTION, CAPACITY), ("id",), _ID),
    "orders": Schema(PLAIN[:3], (*PLAIN[3:], "step", *LIMITS, *CURVE), PLAIN[:2], ORDER_ALIASES),
    "zones": Schema(
        ("generator",), ("from_mw", "to_mw"), ("generator", "from_mw", "to_mw"), _OWNER
    ),
    "losses": Schema(("generator",), ("b0",), ("generator",), _OWNER, numbered="b"),
}


def _stated(message: Any, names: Sequence[str]) -> list[Any]:
    """The fields' values, with None for those that are unset or may as well be."""
    values = {f.name: value for f, value in message.ListFields()}
    return [values.get(name) for name in names]


def _period_cell(periods: Sequence[int]) -> int | str:
    if len(periods) == 1:
        return periods[0]
    runs = [[p for _, p in run] for _, run in groupby(enumerate(periods), lambda e: e[1] - e[0])]
    # Not 1-12, which a spreadsheet would turn into a date.
    return "; ".join(f"{r[0]}..{r[-1]}" if len(r) > 1 else str(r[0]) for r in runs) or "all"


def _orders(case: pb.Case) -> Rows:
    records: list[dict[str, Any]] = []
    orders: list[tuple[str, str, pb.Offer | pb.Bid]] = [
        *((offer.generator, "sell", offer) for offer in case.offers),
        *((bid.customer, "buy", bid) for bid in case.bids),
    ]
    for unit, side, order in orders:
        steps: list[dict[str, Any]] = [{"mw": b.mw, "price": b.price} for b in order.blocks]
        for curve in order.curves:
            terms = zip(CURVE, _stated(curve, CURVE), strict=True)
            steps.append(dict(terms) | {"linear": curve.linear})
        prices = [block.price for block in order.blocks]
        if prices != sorted(prices, reverse=side == "buy") or len(order.curves) > 1:
            steps = [step | {"step": k} for k, step in enumerate(steps, 1)]
        steps[0].update(zip(LIMITS, _stated(order, LIMITS), strict=True))
        owner = {"unit": unit, "side": side, "period": _period_cell(order.periods)}
        records += [owner | step for step in steps]
    used = {name for record in records for name, value in record.items() if value is not None}
    header = [*PLAIN, *(name for name in ("step", *LIMITS, *CURVE) if name in used)]
    return [header, *([record.get(name) for name in header] for record in records)]


def _periods(case: pb.Case) -> Rows:
    series = [getattr(case, name) for name in SERIES]
    rows: Rows = [("period", *SERIES)]
    if case.periods > 1 and any(len(values) == 1 for values in series):
        rows.append(("all", *(values[0] if len(values) == 1 else None for values in series)))
    if any(full := [len(values) == case.periods for values in series]):
        for t in range(case.periods):
            rows.append((t + 1, *(s[t] if f else None for s, f in zip(series, full, strict=True))))
    return rows


def case_tables(case: pb.Case) -> dict[str, Rows]:
    """Every table, even an empty one, so that reading them gives the same message."""
    losses, limits = case.losses, (*MOTION, "reserve_limit_mw")
    settings = dict(zip(SETTINGS, _stated(case, SETTINGS), strict=True))
    settings |= {name: "yes" for name in FLAGS if settings[name]}
    [settings["loss_base_mva"]] = _stated(losses, ["base_mva"])
    settings["loss_b00"] = losses.b00 if case.HasField("losses") else None
    generators: Rows = [("id", *limits, *EMISSION, CAPACITY)]
    for unit in case.generators:
        emission = [getattr(unit.emission, name.removeprefix("emission_")) for name in EMISSION]
        terms = emission if unit.HasField("emission") else [None] * len(EMISSION)
        generators.append((unit.id, *_stated(unit, limits), *terms, *_stated(unit, [CAPACITY])))
    customer = ("id", *MOTION, CAPACITY)
    return {
        "market": [("setting", "value"), *settings.items()],
        "periods": _periods(case),
        "generators": generators,
        "customers": [customer, *(_stated(unit, customer) for unit in case.customers)],
        "orders": _orders(case),
        "zones": [
            ("generator", "from_mw", "to_mw"),
            *((g.id, z.from_mw, z.to_mw) for g in case.generators for z in g.prohibited_zones),
        ],
        "losses": [
            ("generator", *(f"b{k}" for k in range(len(losses.rows) + 1))),
            *((row.generator, row.b0, *row.b) for row in losses.rows),
        ],
    }
