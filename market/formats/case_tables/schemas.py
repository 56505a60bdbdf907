"""The tables of a case: the titles that each may have, and its columns."""

from gridclear.market.formats.case_tables.network_headings import NETWORK_SCHEMAS, PERIOD, PLACE
from gridclear.market.formats.sheets.measures import DEMAND, PER_UNIT
from gridclear.market.formats.sheets.schema import Schema
from gridclear.market.formats.sheets.vocabulary import key, spelt
from gridclear.v1 import case_pb2 as pb

SETTINGS = (
    *("name", "description", "periods", "period_minutes", "emission_price", "emission_cap"),
    *("shortage_price", "surplus_price", "loss_base_mva", "loss_b00"),
    *("reserve_shortage_price", "minimums_at_own_risk"),
)
# These are written only where they are set.
RARE_FLAGS = ("reserve_within_ramp", "reserve_must_reach_load")
RARE_SETTINGS = (*RARE_FLAGS, "base_mva")
FLAGS = ("minimums_at_own_risk", *RARE_FLAGS)
CAPACITY = "registered_capacity_mw"
NO_LOAD_CAP = "no_load_cost_cap"
SERIES = ("load_mw", "reserve_mw")
MOTION = ("ramp_up_mw_per_hour", "ramp_down_mw_per_hour", "initial_mw")
EMISSION = tuple(f"emission_{f.name}" for f in pb.Emission.DESCRIPTOR.fields)
COMMITMENT = tuple(f.name for f in pb.Commitment.DESCRIPTOR.fields)
TRANSITION_COSTS = ("startup_cost", "shutdown_cost")
LIMITS = ("min_mw", "max_mw", "no_load_cost", "shutdown_cost")
CURVE = tuple(f.name for f in pb.Curve.DESCRIPTOR.fields)
PLAIN = ("unit", "side", "period", "mw", "price")
STORAGE = tuple(f.name for f in pb.Storage.DESCRIPTOR.fields)
STORAGE_OFFER = ("charge_mw", "discharge_mw", "charge_price", "discharge_price")
ORDER_ALIASES = {
    **spelt("unit", "id unit_id participant"),
    **PERIOD,
    **spelt("mw", "quantity quantity_mw volume_mw"),
    "price_per_mwh": "price",
}
_ID = spelt("id", "unit generator customer")
_OWNER = spelt("generator", "unit id")
RESERVE_PRODUCT = tuple(f.name for f in pb.ReserveProduct.DESCRIPTOR.fields)
RESERVE_SCHEMAS = {
    "reserve_products": Schema(
        ("id", "down", "offline"),
        ("response_minutes", "sustain_minutes"),
        ("id",),
        spelt("id", "product name")
        | spelt("response_minutes", "response response_time")
        | spelt("sustain_minutes", "sustain sustain_time duration"),
    ),
    "reserve_offers": Schema(
        ("unit", "product", "period"),
        PLAIN[3:],
        ("unit", "product", *PLAIN[3:]),
        ORDER_ALIASES | spelt("unit", "generator customer storage"),
    ),
    "reserve_requirements": Schema(
        ("id", "products", "buses", "period"),
        ("mw",),
        ("id", "products", "mw"),
        spelt("id", "requirement name") | {"product": "products", "bus": "buses"} | PERIOD,
    ),
    "shortage_blocks": Schema(
        ("requirement",), PLAIN[3:], ("requirement", *PLAIN[3:]), {"id": "requirement"}
    ),
}
SCHEMAS = {
    "market": Schema(("setting",), ("value",), ("setting", "value")),
    "generators": Schema(
        ("id", "bus", "commitment", "initially_on"),
        (
            *(*MOTION, "reserve_limit_mw", *EMISSION, CAPACITY, NO_LOAD_CAP, *TRANSITION_COSTS),
            *(name for name in COMMITMENT if name != "initially_on"),
        ),
        ("id",),
        _ID | {"min_up_time": "min_up_hours", "min_down_time": "min_down_hours"},
    ),
    "customers": Schema(("id", "bus"), (*MOTION, CAPACITY), ("id",), _ID),
    "orders": Schema(
        (*PLAIN[:3], "bus", "must_run"),
        (*PLAIN[3:], "step", *LIMITS, *CURVE, "startup_cost"),
        PLAIN[:2],
        ORDER_ALIASES | spelt("bus", "node bidding_zone"),
        quantities={"mw": DEMAND, "step": PER_UNIT},
    ),
    "zones": Schema(
        ("generator",), ("from_mw", "to_mw"), ("generator", "from_mw", "to_mw"), _OWNER
    ),
    "losses": Schema(("generator",), ("b0",), ("generator",), _OWNER, numbered="b"),
    "startup_costs": Schema(
        ("generator", "period"), ("after_hours", "cost"), ("generator", "cost"), _OWNER | PERIOD
    ),
    "storages": Schema(
        STORAGE[:2],
        (*STORAGE[2:], *STORAGE_OFFER),
        ("id", "capacity_mwh"),
        spelt("id", "unit storage store name") | PLACE,
    ),
    "storage_offers": Schema(
        ("storage", "period"),
        STORAGE_OFFER,
        ("storage",),
        spelt("storage", "unit id store") | PERIOD,
    ),
    **NETWORK_SCHEMAS,
    **RESERVE_SCHEMAS,
}
# The tables of demand have no one schema, and a case may have several.
LOADS = "loads"
TABLE_NAMES = (*SCHEMAS, "periods", LOADS)
# Any of these sets of columns shows that a sheet of another title is meant to be this table.
SIGNATURES = {
    "startup_costs": [{"after_hours"}],
    "storages": [{"capacity_mwh"}],
    "storage_offers": [{"charge_mw"}, {"discharge_mw"}],
    "reserve_products": [{"response_minutes"}, {"sustain_minutes"}],
    "reserve_offers": [{"unit", "product", "mw", "price"}],
    "reserve_requirements": [{"id", "products", "mw"}],
    "shortage_blocks": [],
    "buses": [{"load_share"}],
    "lines": [{"to_bus", "reactance"}, {"to_bus", "susceptance"}],
    "links": [{"from_bus", "to_bus"}],
}
_OTHER_TITLES = {
    **spelt(LOADS, "periods load demand demands bus_loads bus_load load_profile demand_profile"),
    **spelt(LOADS, "system_load system_demand hourly_load hourly_demand load_forecast"),
    **spelt("buses", "bus busses nodes node"),
    **spelt("lines", "line branch branches transmission transmission_lines"),
    **spelt("transformers", "transformer trafos"),
    **spelt("storages", "storage"),
    **spelt("shortage_blocks", "demand_curves reserve_demand_curves"),
}
_TITLES = {key(name): name for name in TABLE_NAMES} | {
    key(title): name for title, name in _OTHER_TITLES.items()
}


def table_named(title: str) -> str | None:
    """The table that a sheet, file or frame of this title is, whatever its case and spacing."""
    return _TITLES.get(key(title).removesuffix("data"))
