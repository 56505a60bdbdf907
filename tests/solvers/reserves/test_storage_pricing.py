"""A storage unit that offers reserve, at prices at which it gains by wasting energy."""

import numpy as np
import pytest
from pytest import approx

from gridclear.solvers.lagrange.dual import DualFunction
from gridclear.solvers.model.subproblem import COST, POWER, TABLES
from gridclear.solvers.packing import pack
from gridclear.solvers.run import Run
from gridclear.v1.result_pb2 import Result
from gridclear.v1.solve_pb2 import SolveOptions
from tests.solvers.reserves.outside_milp import Model
from tests.support import make_case


def lone_storage(seed):
    """Whole numbers make ties between its blocks common."""
    rng = np.random.default_rng(seed)
    mw_unit, money = 10.0 ** rng.integers(-2, 4, 2)
    periods = int(rng.integers(2, 11))

    def mw(low, high):
        return float(rng.integers(low, high + 1) * mw_unit)

    store = {"id": "S", "capacity_mwh": mw(20, 60), "min_mwh": mw(0, 3), "initial_mwh": mw(3, 20)}
    store |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
    products = [
        {"id": f"P{k}", "sustain_minutes": float(rng.choice([0, 15, 60, 90]))}
        | ({"down": True} if k % 2 else {})
        for k in range(rng.integers(1, 6))
    ]
    offers = [
        {
            "unit": "S",
            "product": product["id"],
            "blocks": [{"mw": mw(1, 15), "price": k * money} for k in range(rng.integers(1, 4))],
        }
        for product in products
    ]
    market = {
        "load_mw": [0.0],
        "generators": [{"id": "G"}],
        "offers": [{"generator": "G", "min_mw": 0, "blocks": [{"mw": 1, "price": 100 * money}]}],
        "periods": periods,
        "period_minutes": float(rng.choice([15, 60])),
        "storages": [store],
        "storage_offers": [
            {
                "storage": "S",
                "periods": [t + 1],
                "charge_mw": mw(0, 30),
                "discharge_mw": mw(0, 30),
                "discharge_price": 0,
            }
            for t in range(periods)
        ],
        "reserve_products": products,
        "reserve_offers": offers,
        "reserve_requirements": [
            {"id": p["id"], "products": [p["id"]], "mw": [1.0]} for p in products
        ],
    }
    prices = rng.integers(-90, 20, periods) * money
    return market, prices, rng.integers(0, 7, (periods, len(products))) * money


@pytest.mark.parametrize("seed", range(40))
def test_its_bound_and_its_path_are_those_of_an_outside_milp(seed):
    market, prices, reserve_prices = lone_storage(seed)
    problem = pack(make_case(market))
    dual = DualFunction(problem, np.zeros(problem.shape), Run(SolveOptions(), 1.0))
    totals = problem.shared.prices(np.zeros(0))._replace(awards=reserve_prices)
    linear = -np.outer(prices, np.ones(problem.shape[1]))
    paths, lower_bounds = dual.solve_pricing(dual.pricing_at(totals, linear, 0 * linear))

    published = Result(prices=prices, reserve_prices=0 * prices)
    for need, own in zip(market["reserve_requirements"], reserve_prices.T, strict=True):
        published.reserve_requirements.add(id=need["id"], prices=own)
    profit = Model(market).best_profit(published) / problem.hours
    assert -lower_bounds.sum() == approx(profit, rel=1e-7, abs=1e-6 * abs(prices).max())
    assert -lower_bounds.sum() >= profit * (1 - 1e-9)
    earned = prices @ paths[POWER].sum(axis=1) + (reserve_prices.T * paths[TABLES:].sum(2)).sum()
    assert earned - paths[COST].sum() == approx(profit, rel=1e-7, abs=1e-6 * abs(prices).max())
    assert max(kind.violation_mw(problem, paths[POWER]) for kind in problem.kinds) < 1e-7
