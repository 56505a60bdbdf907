"""A small market with reserve products, whose result can be worked out by hand.

In period 1, coal gives up 20 MW to hold Spin, as gas offers only 10. In period 2 the requirement is
met by the battery, whose 10 MWh sustain 20 MW for half an hour, and by coal.
"""

import copy
from functools import cache

from gridclear import clear
from tests.support import make_case


def _offer(unit, product, *blocks, **more):
    steps = [{"mw": mw, "price": price} for mw, price in blocks]
    return {"unit": unit, "product": product, "blocks": steps, **more}


_DAY = {
    "periods": 2,
    "load_mw": [150, 60],
    "generators": [
        {"id": "Coal", "ramp_up_mw_per_hour": 180, "ramp_down_mw_per_hour": 180},
        {"id": "Gas"},
        {"id": "Peaker", "commitment": {"start_minutes": 20}, "ramp_up_mw_per_hour": 60},
    ],
    "storages": [{"id": "Battery", "capacity_mwh": 40, "initial_mwh": 10}],
    "offers": [
        {"generator": "Coal", "blocks": [{"mw": 100, "price": 20}]},
        {"generator": "Gas", "blocks": [{"mw": 200, "price": 50}]},
        {"generator": "Peaker", "min_mw": 10, "blocks": [{"mw": 40, "price": 90}]},
    ],
    "storage_offers": [
        {"storage": "Battery", "periods": [2], "discharge_mw": 50, "discharge_price": 18}
    ],
    "reserve_products": [
        {"id": "Spin", "response_minutes": 10, "sustain_minutes": 30},
        {"id": "Standby", "response_minutes": 30, "offline": True},
        {"id": "Lower", "down": True},
    ],
    "reserve_offers": [
        _offer("Coal", "Spin", (15, 2), (25, 3)),
        _offer("Gas", "Spin", (10, 5), periods=[1]),
        _offer("Battery", "Spin", (50, 1)),
        _offer("Peaker", "Standby", (40, 0.5)),
        _offer("Coal", "Lower", (50, 1)),
    ],
    "reserve_requirements": [
        {"id": "Spinning", "products": ["Spin"], "mw": [30]},
        {
            "id": "Total",
            "products": ["Spin", "Standby"],
            "mw": [45, 60],
            "shortage_blocks": [{"mw": 20, "price": 1}, {"mw": 20, "price": 400}],
        },
        {"id": "Footroom", "products": ["Lower"], "mw": [5]},
    ],
}


def document():
    return copy.deepcopy(_DAY)


@cache
def cleared():
    case = make_case(_DAY)
    return case, clear(case)
