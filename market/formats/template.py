"""The small case that `gridclear init` writes. It is convex, so it clears at once."""

from pathlib import Path
from typing import Any

from gridclear.market.case import Case
from gridclear.market.formats.cases import write_case
from gridclear.market.formats.messages import parse_message
from gridclear.v1 import case_pb2 as pb

_ORDERS: dict[str, Any] = {
    "periods": 2,
    "generators": [{"id": "Wind"}, {"id": "Hydro"}],
    "customers": [{"id": "Smelter"}],
    "offers": [
        {"generator": "Wind", "periods": 1, "blocks": [{"mw": 120, "price": -5}]},
        {"generator": "Wind", "periods": 2, "blocks": [{"mw": 40, "price": -5}]},
        {"generator": "Hydro", "blocks": [{"mw": 100, "price": 35}, {"mw": 100, "price": 80}]},
    ],
    "bids": [{"customer": "Smelter", "blocks": [{"mw": 150, "price": 90}]}],
}
_COAL = {
    "id": "Coal",
    "ramp_up_mw_per_hour": 60,
    "ramp_down_mw_per_hour": 60,
    "initial_mw": 150,
    "emission": {"linear": 0.9},
}
_COAL_OFFER = {
    "generator": "Coal",
    "min_mw": 50,
    "max_mw": 300,
    "curves": [{"constant": 200, "linear": 20, "quadratic": 0.02}],
}
_FULL = _ORDERS | {
    "name": "My market",
    "description": "Replace these rows with your own. Power is in MW and prices are per MWh.",
    "period_minutes": 60,
    "load_mw": [200, 320],
    "reserve_mw": 20,
    "emission_price": 10,
    "minimums_at_own_risk": True,
    "generators": [*_ORDERS["generators"], _COAL],
    "offers": [*_ORDERS["offers"], _COAL_OFFER],
}


def write_template(path: str | Path) -> None:
    """A .csv file gets the plain orders alone, which are all that it can hold."""
    document = _ORDERS if Path(path).suffix.lower() == ".csv" else _FULL
    write_case(Case.from_message(parse_message(document, pb.Case())), path)
