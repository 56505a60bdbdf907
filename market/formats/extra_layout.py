"""The tables that only some cases have: start-up costs, stores and the network."""

from collections.abc import Iterator, Sequence
from typing import Any

from gridclear.market.formats.cells import period_cell, series_rows, stated
from gridclear.market.formats.headings import Schema
from gridclear.market.formats.sheets import Rows
from gridclear.v1 import case_pb2 as pb

COMMITMENT = tuple(f.name for f in pb.Commitment.DESCRIPTOR.fields)
STORE = tuple(f.name for f in pb.Storage.DESCRIPTOR.fields)
TRADE = ("charge_mw", "discharge_mw", "charge_price", "discharge_price")
ENDS = ("id", "from_bus", "to_bus")
LINE = ("reactance", "shift_degrees", "limit_mw", "emergency_limit_mw")
LINK = ("min_mw", "max_mw")
NETWORK_TABLES = ("buses", "lines", "links")
_PERIOD = dict.fromkeys(("periods", "hour"), "period")
_PLACE = dict.fromkeys(("node", "zone", "area", "bidding_zone"), "bus")
_BRANCH = {
    **dict.fromkeys(("name", "line", "link", "border"), "id"),
    **dict.fromkeys(("from", "from_zone", "from_node", "from_area", "bus0"), "from_bus"),
    **dict.fromkeys(("to", "to_zone", "to_node", "to_area", "bus1"), "to_bus"),
}
EXTRA_SCHEMAS = {
    "startup_costs": Schema(
        ("generator", "period"),
        ("after_hours", "cost"),
        ("generator", "cost"),
        {"unit": "generator", "id": "generator", **_PERIOD},
    ),
    "storages": Schema(
        STORE[:2],
        (*STORE[2:], *TRADE),
        ("id", "capacity_mwh"),
        dict.fromkeys(("unit", "storage", "store", "name"), "id") | _PLACE,
    ),
    "storage_offers": Schema(
        ("storage", "period"),
        TRADE,
        ("storage",),
        dict.fromkeys(("unit", "id", "store"), "storage") | _PERIOD,
    ),
    "buses": Schema(
        ("id", "period"),
        ("load_mw", "load_share"),
        ("id",),
        dict.fromkeys(("bus", "name", *_PLACE), "id") | {"load": "load_mw", **_PERIOD},
    ),
    "lines": Schema(
        (*ENDS, "contingency", "out_periods"),
        LINE,
        (*ENDS[1:], "reactance"),
        _BRANCH | {"x": "reactance"},
    ),
    "links": Schema((*ENDS, "period"), LINK, ENDS[1:], _BRANCH | _PERIOD),
}
# The columns by which a sheet of another name shows that it is meant to be this table.
TELLING = {
    "startup_costs": {"after_hours"},
    "storages": {"capacity_mwh"},
    "storage_offers": {"charge_mw", "discharge_mw"},
    "buses": {"load_share"},
    "lines": {"reactance"},
    "links": {"from_bus", "to_bus"},
}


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


def extra_tables(case: pb.Case) -> dict[str, Rows]:
    network, line = case.network, (*ENDS, *LINE, "contingency")
    trades = (
        (o.storage, period_cell(o.periods), *(getattr(o, name) for name in TRADE))
        for o in case.storage_offers
    )
    stores = ((s.id, s.bus or None, s.capacity_mwh, *stated(s, STORE[3:])) for s in case.storages)
    lines = (
        (*stated(each, line), period_cell(each.out_periods) if each.out_periods else None)
        for each in network.lines
    )
    return {
        "startup_costs": [("generator", "period", "after_hours", "cost"), *_startup_costs(case)],
        "storages": [STORE, *stores],
        "storage_offers": [("storage", "period", *TRADE), *trades],
        "buses": _with_series(network.buses, ("id", "load_share"), ("load_mw",), case.periods),
        "lines": [(*line, "out_periods"), *lines],
        "links": _with_series(network.links, ENDS, LINK, case.periods),
    }
