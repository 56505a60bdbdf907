"""Bounds that are tighter than the dual's: they close what they should, and are never too tight."""

import numpy as np
import pytest

from gridclear import InfeasibleError, SolveOptions, clear, read_case
from gridclear.solvers.model.run import Run
from gridclear.solvers.packing import pack
from gridclear.solvers.proof.ascent import Ascent
from gridclear.solvers.proof.dual import Dual
from gridclear.solvers.proof.one_period import OnePeriod
from gridclear.solvers.proof.sweeps import Sweeps
from tests.solvers import random_markets as rm
from tests.solvers import wide_markets
from tests.support import make_case


@pytest.mark.parametrize("name", ["ed3-valve", "ed13-valve", "ed40-valve", "ed10-multifuel"])
def test_a_market_of_one_period_is_proven_optimal(name):
    assert clear(read_case(name)).optimal


def test_sweeps_reach_a_gap_that_the_dual_cannot():
    result = clear(read_case("ded5-valve"), SolveOptions(gap_tolerance=0.005))
    # The dual stops at 1.5%, and the best known schedule costs 42,524.28.
    assert result.gap <= 0.005
    assert result.welfare_bound >= -42_524.28


def on_two_buses(market):
    """Every other generator is behind a line of 8 MW."""
    for k, generator in enumerate(market["generators"]):
        generator["bus"] = "AB"[k % 2]
    for customer in market.get("customers", []):
        customer["bus"] = "A"
    line = {"id": "AB", "from_bus": "A", "to_bus": "B", "reactance": 1, "limit_mw": 8}
    buses = [{"id": bus, "load_share": 1} for bus in "AB"]
    market["network"] = {"buses": buses, "lines": [line]}


def tighter_floor(seed, one_period, grid=False):
    """The best cost known and the floor, when the proof is told of a far worse schedule only."""
    market = rm.random_market(seed, generators=4, most_periods=1 if one_period else 3)
    if not one_period:
        market.pop("losses", None)
    if grid:
        on_two_buses(market)
    case = make_case(market)
    try:
        cost = (
            -clear(case, SolveOptions(threads=1, parameters={"branching": 0})).welfare
            / case.period_hours
        )
    except InfeasibleError:
        return None
    problem, run = pack(case), Run(SolveOptions(threads=1), case.period_hours)
    dual = Dual(problem, problem.lo, run)
    ascent = Ascent(dual, run)
    run.repeat(ascent.step)
    run.report(cost + 300)
    if one_period and OnePeriod.suits(problem, ascent.best):
        tree = OnePeriod(dual, ascent.best, problem.lo, run.cost)
        while not tree.finished:
            floor = tree.step(run.cost, 1e-5)[1]
        return cost, floor
    if (
        one_period
        or not Sweeps.suit(problem)
        or not (sweeps := Sweeps(dual, ascent.best, run)).usable
    ):
        return None
    for _ in range(12):
        sweeps.step()
    return cost, run.floor


def test_the_floor_of_one_period_meets_the_search_from_below():
    cost, floor = np.transpose([pair for seed in range(25) if (pair := tighter_floor(seed, True))])
    assert len(cost) > 10
    assert (floor <= cost + 1e-6).all()
    assert (floor >= cost - 1e-3).all()


@pytest.mark.parametrize("grid", [False, True])
def test_the_floor_of_sweeps_stays_below_the_search(grid):
    pairs = [pair for seed in range(16) if (pair := tighter_floor(seed, False, grid))]
    cost, floor = np.transpose(pairs)
    assert len(cost) > 3
    assert (floor <= cost + 1e-6).all()


@pytest.mark.parametrize("seed", [194, 740])
def test_branching_finds_what_the_search_missed_in_a_small_market(seed):
    assert wide_markets.non_convex_fault(seed) is None
