import pytest
from pytest import approx

from gridclear import InvalidInputError
from gridclear.solvers import frontier
from tests.solvers.markets import market, unit

UNITS = [
    unit("coal", (100, 20), emission={"linear": 1}),
    unit("wind", (100, 50)),
    unit("oil", (100, 90)),
]


def test_each_tonne_saved_costs_the_switch_to_the_cheapest_clean_unit():
    points = frontier(market([100], UNITS, emission_price=99, emission_cap=5), points=3).points
    assert [(p.emission, p.cost) for p in points] == [
        approx((100, 2000)),
        approx((50, 3500)),
        approx((0, 5000)),
    ]
    assert [p.welfare for p in points] == approx([-2000, -3500, -5000])


def test_caps_that_a_zone_makes_equal_give_one_point():
    zoned = unit("coal", (100, 20), emission={"linear": 1}, zones=[(10, 90)])
    points = frontier(market([100], [zoned, UNITS[1]]), points=5).points
    assert [p.emission for p in points] == approx([100, 10, 0])


def test_a_market_without_emission_has_one_point():
    assert len(frontier(market([100], UNITS[1:])).points) == 1


def test_too_few_points_are_refused():
    with pytest.raises(InvalidInputError, match="points: must be from 2"):
        frontier(market([100], UNITS), points=1)
