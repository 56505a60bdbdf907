"""Wherever a time limit falls, the bound is true and the answer is of use."""

import math

import numpy as np
import pytest

from gridclear import Case, SolveOptions, clear, read_case, result_frames
from gridclear.market import write_result
from tests.solvers import random_markets, whole_markets
from tests.solvers.markets import market, unit
from tests.support import make_case, shared

AT_ONCE = SolveOptions(time_limit_seconds=1e-9)


@pytest.mark.parametrize("seed", [1, 3, 4, 9, 11, 12, 14, 15])
def test_any_mix_of_features_cut_at_each_step(seed):
    assert whole_markets.cut_fault(seed, most_each=4) is None


@pytest.mark.parametrize("seed", [0, 3, 5])
@pytest.mark.slow
def test_valve_points_zones_and_losses_cut_at_each_step(seed):
    document = random_markets.random_market(seed)
    best = random_markets.brute_force(document)
    for result in whole_markets.cut_runs(make_case(document), most_each=3, islands=1):
        assert result.welfare_bound >= best - 1e-6


def test_the_bound_of_a_completed_start_is_not_taken_for_the_whole_cases():
    message = read_case(shared("cases/uc-kazarlis-10.json")).to_message()
    message.storages.add(id="S", capacity_mwh=200, charge_efficiency=0.9, discharge_efficiency=0.9)
    message.storage_offers.add(storage="S", charge_mw=50, discharge_mw=50)
    case, feasible = Case.from_message(message), -558_226.05
    for questions in (1, 3, 10, 25):
        # The dual, a search, its dispatch and a polish; then HiGHS's questions, which count double.
        effort = {"steps": [106, 1, 1, 1, 2 * questions, 1]}
        result = clear(case, SolveOptions(threads=1, time_limit_seconds=4, effort=effort))
        assert result.effort.steps[4] == 2 * questions
        assert result.welfare_bound >= feasible and not result.optimal


@pytest.mark.parametrize("elastic", [False, True])
def test_with_no_time_a_commitment_day_is_near_its_best_and_priced_by_its_dispatch(elastic):
    message = read_case(shared("cases/uc-rts.json.gz")).to_message()
    if elastic:
        message.shortage_price, message.reserve_shortage_price = 3000, 1000
    result = clear(Case.from_message(message), AT_ONCE)
    assert result.welfare > 1.03 * -3_729_194.92
    assert not any(result.unserved_mw) and not any(result.reserve_shortage_mw)
    assert not result.prices_converged and 0 < result.price_gap < math.inf
    assert "marginal prices of this dispatch" in result.notes[-1]
    assert np.ptp(result.prices) > 10


@pytest.mark.parametrize("seed", range(6))
def test_with_no_time_no_load_is_shed_that_a_start_would_serve(seed):
    rng, units = np.random.default_rng(seed), []
    for k in range(12):
        size, rules = int(rng.integers(20, 200)), {"min_up_hours": int(rng.integers(1, 5))}
        terms = {"commitment": rules, "min_mw": size / 4, "no_load_cost": 10 ** rng.uniform(1, 4)}
        units.append(unit(f"G{k}", (size, int(rng.integers(10, 90))), ramp=size / 2, **terms))
    capacity_mw = sum(order["blocks"][0]["mw"] for _, order in units)
    load_mw = capacity_mw * (0.6 + 0.3 * np.sin(np.arange(12) / 2))
    result = clear(market(load_mw.tolist(), units, shortage_price=1e5), AT_ONCE)
    assert sum(result.unserved_mw) == 0


def test_with_no_time_a_day_with_valve_points_is_not_priced_flat():
    result = clear(read_case("ded10-valve"), AT_ONCE)
    assert np.ptp(result.prices) > 1 and not result.prices_converged


def test_a_result_without_a_bound_never_reads_as_a_gap_of_0(tmp_path):
    import pandas as pd

    strict = {"time_limit_seconds": 1, "strict_time_limit": True}
    result = clear(read_case("ded5-valve-loss"), SolveOptions(effort={"steps": [0]}, **strict))
    assert not result.HasField("welfare_bound")
    assert (result.gap, result.price_gap, result.prices_converged) == (math.inf, math.inf, False)
    write_result(result, tmp_path / "result.xlsx")
    older = type(result)(welfare=result.welfare, solver="auto")
    for summary in (
        pd.read_excel(tmp_path / "result.xlsx", "summary"),
        *(result_frames(each)["summary"] for each in (result, older)),
    ):
        assert summary["gap"][0] == math.inf


def test_a_run_with_no_time_spills_no_more_than_it_must():
    message = read_case("ded5-valve").to_message()
    message.shortage_price, message.surplus_price = 3000, 500
    message.customers.add(id="C")
    message.bids.add(customer="C", periods=[12], min_mw=300, blocks=[{"mw": 300, "price": 50}])
    result = clear(Case.from_message(message), SolveOptions(time_limit_seconds=1e-6))
    # Only the ramps around the peak of period 12 can call for a surplus.
    assert max([*result.surplus_mw[:10], *result.surplus_mw[13:]]) < 1e-6
