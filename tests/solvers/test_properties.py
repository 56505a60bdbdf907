"""Seeded random markets, against brute force and against the rules that prices must keep."""

import copy
import random

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from gridclear import InfeasibleError, SolveOptions, clear
from gridclear.market import verify
from tests.solvers import random_markets as rm
from tests.solvers.markets import mw_of
from tests.support import make_case, outside_check

BRIEF = SolveOptions(threads=1, max_evaluations=10_000)


def feasible_markets(count, **kind):
    """The first `count` random markets that clear, each with its result."""
    seed = 0
    while count:
        seed += 1
        market = rm.random_market(seed, **kind)
        try:
            yield market, clear(make_case(market), BRIEF)
        except InfeasibleError:
            continue
        count -= 1


@pytest.mark.parametrize("seed", [*range(90), 129, 176, 215])
def test_value_and_bound_against_brute_force(seed):
    convex = seed % 3 == 0 and seed < 90
    market = rm.random_market(seed, convex=convex)
    case, best = make_case(market), rm.brute_force(market)
    try:
        result = clear(case, SolveOptions(solver="bfde" if seed % 5 == 0 else "auto", threads=1))
    except InfeasibleError as error:
        assert best is None
        assert error.report.obstacles
        return
    assert verify(case, result).feasible
    assert result.optimal or not convex
    assert not any("best found" in note for note in result.notes)
    if best is not None:
        assert result.welfare >= best - 1e-6 * max(abs(best), 1)
        assert result.welfare_bound >= best - 1e-7


def test_the_outside_checker_accepts_larger_random_markets():
    for market, result in feasible_markets(8, generators=6, customers=3, most_periods=5):
        assert outside_check(make_case(market), result)[1] == []


@pytest.mark.parametrize("convex", [True, False])
def test_shuffling_the_input_changes_no_price_and_no_schedule(convex):
    for market, result in feasible_markets(6, convex=convex, generators=4, customers=2):
        shuffled = copy.deepcopy(market)
        for name in ("generators", "customers", "offers", "bids"):
            random.Random(1).shuffle(shuffled[name])
        other = clear(make_case(shuffled), BRIEF)
        assert (other.prices, mw_of(other)) == (result.prices, mw_of(result))


def test_one_hour_equals_four_quarters():
    for market, _ in feasible_markets(20, convex=True, generators=3, most_periods=1):
        for unit in market["generators"] + market["customers"]:
            unit.pop("initial_mw", None)
        for order in market["offers"] + market["bids"]:
            order["periods"] = []
        if "emission_cap" in market:
            market["emission_cap"] *= 60 / market["period_minutes"]
        hour = clear(make_case(market | {"period_minutes": 60}))
        quarters = clear(make_case(market | {"period_minutes": 15, "periods": 4}))
        assert quarters.welfare == approx(hour.welfare)
        # Only a ramp of 0 ties the quarters together, and then only their sum is set.
        assert np.mean(quarters.prices) == approx(hour.prices[0], abs=1e-6)


def best_profit(market, unit, result, powers_mw):
    """The most that a unit can earn an hour at the prices, over paths through given powers."""
    total = np.zeros(1)
    for t, mw in enumerate(powers_mw):
        cost, emission, held = rm.unit_rates(unit, rm.order_of(market, unit["id"], t), mw)
        sign = 1 if unit in market["generators"] else -1
        profit = sign * result.prices[t] * mw + result.reserve_prices[t] * held - cost
        profit -= (market["emission_price"] + result.emission_cap_price) * emission
        before = powers_mw[t - 1] if t else np.zeros(1)
        edges = rm.keeps_ramps(market, unit, t, before[:, None], mw)
        total = np.where(edges, total[:, None], -np.inf).max(axis=0) + profit
    return total.max()


def test_on_a_convex_market_no_participant_prefers_another_schedule():
    for market, result in feasible_markets(25, convex=True, generators=3, customers=2):
        grid = [np.arange(0, 60, 0.25)] * market["periods"]
        for unit in market["generators"] + market["customers"]:
            own = best_profit(
                market, unit, result, np.round(mw_of(result)[unit["id"]], 10)[:, None]
            )
            assert best_profit(market, unit, result, grid) <= own + 1e-6


def test_non_convex_prices_maximise_the_dual():
    """With whole-MW blocks, zones and ramps the convex hull is a flow over whole MW: one LP."""
    compared = 0
    for seed in range(40):
        market = rm.random_market(seed, generators=3, customers=0, most_periods=2)
        rng = np.random.default_rng(seed)
        market = {
            name: market[name]
            for name in ("periods", "load_mw", "generators", "offers", "customers", "bids")
        }
        market |= {"period_minutes": 60, "emission_price": 0}
        for offer in market["offers"]:
            offer.pop("curves", None)
            offer["blocks"] = [
                {"mw": 20, "price": price} for price in rng.integers(0, 60, 3).tolist()
            ]
        try:
            result = clear(make_case(market), BRIEF)
        except InfeasibleError:
            continue
        assert result.welfare_bound == approx(-hull_cost(market), abs=1e-5)
        assert result.gap * abs(result.welfare) == approx(
            sum(sum(a.lost_opportunity) for a in result.settlement.accounts), abs=1e-4
        )
        compared += 1
    assert compared > 20


def hull_cost(market):
    periods, costs, columns = market["periods"], [], []
    paths = np.indices([60] * periods).reshape(periods, -1).astype(float)
    for k, unit in enumerate(market["generators"]):
        cost = np.zeros(paths.shape[1])
        for t, mw in enumerate(paths):
            cost += rm.unit_rates(unit, rm.order_of(market, unit["id"], t), mw)[0]
            cost[~rm.keeps_ramps(market, unit, t, paths[t - 1], mw)] = np.inf
        ok = np.isfinite(cost)
        costs.append(cost[ok])
        columns.append(np.vstack([paths[:, ok], np.repeat(np.eye(3)[:, [k]], ok.sum(), axis=1)]))
    return linprog(
        np.hstack(costs), A_eq=np.hstack(columns), b_eq=[*market["load_mw"], 1, 1, 1]
    ).fun


@pytest.mark.parametrize("convex", [True, False])
def test_the_money_adds_up(convex):
    for market, result in feasible_markets(15, convex=convex, generators=3, customers=2):
        settlement = result.settlement

        def total(name, accounts=settlement.accounts):
            return np.sum([getattr(account, name) for account in accounts], axis=0)

        hours, prices = market["period_minutes"] / 60, np.array(result.prices)
        assert total("payment") + settlement.load_payment + settlement.operator_balance == approx(
            0, abs=1e-8
        )
        # Kron's formula: marginal losses exceed actual losses by the quadratic part, less b00.
        rent_mw = np.zeros(len(prices))
        if "losses" in market:
            b = np.array([row["b"] for row in market["losses"]["rows"]])
            mw = np.array([schedule.mw for schedule in result.generators])
            rent_mw = (mw * (b @ mw)).sum(axis=0) - 0.1
        kept = (
            hours * prices * rent_mw
            - total("emission_charge")
            - total("reserve")
            - total("make_whole")
        )
        assert list(settlement.operator_balance) == approx(kept, abs=1e-4)
        # All that changes hands cancels, and what is left is the welfare.
        charged = market["emission_price"] * result.emission
        gains = (
            total("profit")
            + total("make_whole")
            + settlement.load_payment
            + settlement.operator_balance
        )
        assert gains.sum() - charged == approx(result.welfare)
        for account in settlement.accounts:
            assert sum(account.profit) + sum(account.make_whole) >= -1e-5
            assert sum(account.lost_opportunity) >= 0
