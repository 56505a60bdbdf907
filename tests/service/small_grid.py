"""A market with a grid, a store and a start, small enough to clear by hand."""

from gridclear.market import read_case
from gridclear.v1.result_pb2 import BindingLine
from tests.market.grids import by_hand, published


def document(north="North", south="South", tie="Tie", gas="Gas", battery="Battery"):
    """Coal sends power south at 20, until the tie is full in period 2. Gas then starts."""
    line = {"id": tie, "from_bus": north, "to_bus": south, "reactance": 0.1, "limit_mw": 100}
    start = [{"after_hours": 0, "cost": 400}]
    return {
        "periods": 2,
        "network": {"buses": [{"id": north}, {"id": south, "load_mw": [60, 150]}], "lines": [line]},
        "generators": [
            {"id": "Coal", "bus": north},
            {"id": gas, "bus": south, "commitment": {}, "emission": {"constant": 7}},
        ],
        "offers": [
            {"generator": "Coal", "blocks": [{"mw": 200, "price": 20}]},
            {"generator": gas, "min_mw": 10, "blocks": [{"mw": 40, "price": 50}]}
            | {"startup_costs": start},
        ],
        "storages": [{"id": battery, "bus": south, "capacity_mwh": 25, "initial_mwh": 5}],
        "storage_offers": [{"storage": battery, "charge_mw": 30, "discharge_mw": 30}],
    }


def cleared(**names):
    """The case and its result. The south pays 50, and the start of 400 spread over 40 MW."""
    case = read_case(document(**names))
    dispatch = by_hand([[80, 100], [0, 25]], on=[[1, 1], [0, 1]], storage_mw=[[-20.0, 25.0]])
    full = BindingLine(line=case.network.line_ids[0], period=2, shadow_price=40, mw=100)
    return case, published(case, dispatch, [[20, 20], [20, 60]], binding_lines=[full])


def share_of_the_battery():
    """What the battery's owner is told: all prices, and nothing of the grid or of other units."""
    _, result = cleared()
    for name in ("generators", "lines", "binding_lines", "welfare", "cost", "emission"):
        result.ClearField(name)
    for name in ("load_payment", "operator_balance", "congestion_rent"):
        result.settlement.ClearField(name)
    del result.settlement.accounts[:2]
    return result
