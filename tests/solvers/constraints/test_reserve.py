"""Reserve that may fall short, at a price."""

import pytest
from pytest import approx

from tests.solvers.markets import cleared, mw_of, unit

HOLDER, OTHER = unit("A", (100, 20)), unit("B", (200, 50), reserve_limit_mw=0)
ZONED = unit("Z", (100, 900), zones=[(10, 20)], reserve_limit_mw=0)


@pytest.mark.parametrize(("solver", "extra"), [("auto", []), ("auto", [ZONED]), ("bfde", [ZONED])])
@pytest.mark.parametrize(
    ("needed_mw", "price", "held_mw", "reserve_price"),
    # A MW of reserve costs 50 − 20, and A has 100 MW to hold.
    [(30, 10, 0, 10), (30, 40, 30, 30), (130, 40, 100, 40)],
)
def test_reserve_is_held_while_that_costs_less_than_missing_it(
    solver, extra, needed_mw, price, held_mw, reserve_price
):
    terms = {"reserve_mw": [needed_mw], "reserve_shortage_price": price}
    result = cleared([150], [HOLDER, OTHER, *extra], solver=solver, **terms)
    assert mw_of(result)["A"] == approx([100 - held_mw])
    assert result.reserve_shortage_mw == approx([needed_mw - held_mw])
    assert result.reserve_prices == approx([reserve_price])
    assert result.welfare == approx(-4500 - 30 * held_mw - price * (needed_mw - held_mw))
    assert result.optimal


def test_a_papers_method_may_leave_reserve_short_too():
    result = cleared(
        [150], [HOLDER, OTHER], solver="de", reserve_mw=[130], reserve_shortage_price=1
    )
    assert result.reserve_shortage_mw == approx([130], abs=0.1)
