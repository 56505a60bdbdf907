"""Seeded random markets with reserve products, against an outside MILP."""

import copy
import random
from contextlib import suppress

import pytest
from pytest import approx

from gridclear import InfeasibleError, SolveOptions, clear
from gridclear.market import explain, verify
from tests.solvers.reserves.outside_milp import Model, random_market
from tests.support import make_case, outside_check

# With a gap to reach, the proof goes on until the bound meets the schedule.
PROVE = SolveOptions(threads=1, gap_tolerance=1e-7)


def turnover(result):
    return abs(result.cost) + abs(result.benefit) + result.imbalance_cost + 1e-3


def cleared(seeds, **kind):
    for seed in seeds:
        market = random_market(seed, **kind)
        try:
            yield market, clear(make_case(market), PROVE)
        except InfeasibleError:
            continue


@pytest.mark.parametrize("seed", range(48))
def test_welfare_bound_and_lost_opportunity_agree_with_an_outside_milp(seed):
    convex = seed % 3 == 0
    market = random_market(seed, convex=convex)
    case, best = make_case(market), Model(market).best_welfare()
    if best is None:
        with pytest.raises(InfeasibleError) as refusal:
            clear(case, PROVE)
        assert refusal.value.report.proven and refusal.value.report.obstacles
        return
    result = clear(case, PROVE)
    tolerance = 2e-6 * turnover(result)
    assert verify(case, result).feasible
    assert result.welfare == approx(best, abs=tolerance)
    assert result.optimal and result.prices_converged
    accounts = result.settlement.accounts
    lost = sum(sum(account.lost_opportunity) for account in accounts)
    assert lost == approx(0, abs=tolerance) or not convex
    if not any(customer.unserved_mw for customer in result.customers):
        profit = sum(sum(account.profit) for account in accounts)
        assert profit + lost == approx(Model(market).best_profit(result), abs=10 * tolerance)


def test_the_outside_checker_accepts_the_awards_and_their_prices():
    results = list(cleared(range(100, 112)))
    assert len(results) > 6
    for market, result in results:
        totals, violations = outside_check(make_case(market), result)
        assert violations == []
        assert totals["welfare"] == approx(result.welfare, abs=1e-7 * turnover(result))


def test_shuffling_the_input_changes_no_award_and_no_price():
    def outcome(result):
        awards = {(a.unit, a.product): [*a.mw, *a.prices] for a in result.reserve_awards}
        return awards, {r.id: list(r.prices) for r in result.reserve_requirements}

    results = list(cleared(range(200, 208)))
    assert len(results) > 4
    for market, result in results:
        shuffled = copy.deepcopy(market)
        for name in ("generators", "reserve_products", "reserve_offers", "reserve_requirements"):
            random.Random(1).shuffle(shuffled.get(name, []))
        awards, prices = outcome(clear(make_case(shuffled), PROVE))
        assert prices == outcome(result)[1]
        assert awards == {key: approx(own) for key, own in outcome(result)[0].items()}


def with_everything(seed):
    """A random market with curves, valve points, zones, losses, an emission cap and lines."""
    market = random_market(seed, convex=seed % 2 == 0, scaled=False)
    rng = random.Random(seed)
    for unit, offer in zip(market["generators"], market["offers"], strict=True):
        top_mw = sum(block["mw"] for block in offer["blocks"])
        unit["emission"] = {"linear": rng.random(), "quadratic": rng.choice([0, 0.002])}
        if rng.random() < 0.2:
            unit["prohibited_zones"] = [{"from_mw": 0.85 * top_mw, "to_mw": 0.95 * top_mw}]
        if rng.random() < 0.5:
            curve = {"linear": offer.pop("blocks")[0]["price"], "quadratic": rng.random() / 10}
            curve |= rng.choice([{}, {"valve_amplitude": 40, "valve_frequency": 0.15}])
            offer |= {"max_mw": top_mw, "curves": [curve]}
            offer.pop("no_load_cost", None)
    if rng.random() < 0.3:
        market["losses"] = {"rows": [{"generator": "G0", "b": [2e-4], "b0": 0.01}]}
    if rng.random() < 0.3:
        market["emission_cap"] = sum(market["load_mw"]) * 0.4
    if "network" in market and rng.random() < 0.7:
        line = {"from_bus": "North", "to_bus": "South", "reactance": 0.1, "contingency": True}
        market["network"]["lines"] = [line | {"id": name, "limit_mw": 15} for name in "AB"]
    return market


@pytest.mark.parametrize("seed", range(12))
def test_with_every_other_feature_no_run_beats_the_bound_of_another(seed):
    case = make_case(with_everything(seed))
    results = []
    for options in (
        SolveOptions(max_evaluations=3_000),
        SolveOptions(solver="bfde", max_evaluations=3_000),
        SolveOptions(time_limit_seconds=0.05),
    ):
        with suppress(InfeasibleError):
            results.append(clear(case, options))
    assert len(results) in (0, 3)
    for result in results:
        best = max(other.welfare for other in results)
        assert best <= result.welfare_bound + 1e-6 * turnover(result)
        for account in result.settlement.accounts:
            assert sum(account.lost_opportunity) >= -1e-6 * turnover(result)
            assert explain(case, result, account.id, case.periods).reasons
