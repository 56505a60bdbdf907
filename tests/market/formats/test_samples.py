"""Published files, cleared, against the answers that come with them."""

import pytest

from gridclear.market import read_case
from gridclear.solvers import clear
from tests.support import shared


def test_the_order_table():
    result = clear(read_case(shared("samples/orders.csv")))
    assert result.prices == pytest.approx([31.75, 118.40])
    assert result.welfare == pytest.approx(6_686_529.65, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*the network is left out")
@pytest.mark.parametrize(
    ("name", "units", "cost", "price"),
    [
        ("case30", 6, 565.205966, 3.789196),
        ("case30pwl", 6, 5732.8, 44),
        ("case24_ieee_rts", 33, 61_001.240312, 49.673952),
        ("case118", 54, 125_947.881418, 39.381368),
        ("t_auction_case", 9, -517.806012, 50),
    ],
)
def test_matpower(name, units, cost, price):
    case = read_case(shared(f"samples/matpower/{name}.m"), no_network=True)
    result = clear(case)
    assert len(case.units.ids) == units
    assert (-result.welfare, *result.prices) == pytest.approx((cost, price), abs=1e-4)


@pytest.mark.parametrize(
    ("curve", "welfare", "mw", "price"),
    [("offered", 4_204_989.549, 25_347.1, 49.94), ("matched", 4_143_655.147, 25_312.1, 53.69)],
)
def test_omie(curve, welfare, mw, price):
    path = shared("samples/omie/INT_CURVA_ACUM_UO_MIB_1_1_02_01_2009_02_01_2009.TXT")
    result = clear(read_case(path, curve=curve, price_unit="cent/kwh"))
    found = result.welfare, *result.generators[0].mw, *result.prices
    assert found == pytest.approx((welfare, mw, price), abs=1e-3)
