"""The kernels' parts, one by one. Called from here, all but the entry points run as Python."""

import itertools

import numpy as np
import pytest
from pytest import approx

from gridclear import Case, SolveOptions, read_case
from gridclear.market import valuation
from gridclear.market.audit import audit
from gridclear.solvers.bound.dual import Dual
from gridclear.solvers.bound.underestimates import underestimates
from gridclear.solvers.kernels import curves, schedule
from gridclear.solvers.kernels.randoms import new_stream
from gridclear.solvers.kernels.selection import select
from gridclear.solvers.packing import pack
from gridclear.solvers.run import Run
from gridclear.solvers.search.model import build_model, repaired
from tests.solvers import random_markets as rm
from tests.solvers.markets import market, unit
from tests.support import make_case


def as_python(model):
    """Record arrays, so that Python reads their fields as compiled code does."""
    names = ("segments", "cells", "units", "periods")
    return model._replace(**{name: getattr(model, name).view(np.recarray) for name in names})


def random_power(problem, seed):
    return problem.lo + np.random.default_rng(seed).random(problem.shape) * (
        problem.hi - problem.lo
    )


def test_the_series_is_the_absolute_sine():
    phases = np.linspace(-3, 40, 2001)
    assert [curves.arch(phase) for phase in phases] == approx(
        np.abs(np.sin(np.pi * phases)), abs=1e-13
    )


@pytest.mark.parametrize(
    ("mw", "expected"),
    [(10, (10, 30)), (30, (10, 40)), (35, (30, 40)), (40, (30, 65)), (70, (65, 80))],
)
def test_corners_are_valve_points_zone_edges_and_limits(mw, expected):
    curve = {"valve_amplitude": 5, "valve_frequency": np.pi / 20}
    zoned = unit("A", min_mw=10, max_mw=80, curves=[curve], zones=[(40, 65)])
    model = as_python(build_model(pack(market([30], [zoned]))))
    assert curves.corners(model.segments, model.cells[0, 0], mw) == approx(expected)


@pytest.mark.parametrize("name", ["ed15-zones", "ed10-multifuel", "deed5-emission", "bid6-high"])
def test_repair_keeps_limits_zones_and_ramps_and_its_totals_match_the_audits(name):
    case = read_case(name)
    problem = pack(case)
    for seed in range(5):
        x = repaired(build_model(problem), random_power(problem, seed), new_stream(seed, 0))
        mw = problem.case_mw(x[:, : problem.shape[1]])
        checked = audit(case, mw)
        assert {violation.rule for violation in checked.violations} <= {"balance"}
        assert x[:, schedule.COST].sum() == approx(checked.cost - checked.benefit, rel=1e-12)
        sellers = case.units.generators
        surplus_mw = mw[:sellers].sum(0) - mw[sellers:].sum(0) - case.load_mw - checked.loss_mw
        assert x[:, schedule.SURPLUS] == approx(surplus_mw, abs=1e-9)
        assert case.periods > 1 or checked.feasible


@pytest.mark.parametrize("seed", range(10))
def test_selection_finds_the_best_mix_that_keeps_the_ramps(seed):
    units = [unit("A", (100, 20), ramp=35), unit("B", (100, 30)), unit("C", (100, 45), ramp=50)]
    problem = pack(market([120] * 6, units))
    model = build_model(problem)
    pair = [
        repaired(model, random_power(problem, 2 * seed + k), new_stream(seed, k)) for k in (0, 1)
    ]
    mixes = (
        np.array([pair[k][t, :3] for t, k in enumerate(picks)])
        for picks in itertools.product((0, 1), repeat=6)
    )
    best = min(score.cost for score in map(problem.score, mixes) if score.feasible)
    select(as_python(model), *pair, np.zeros(6, np.int64), 0, 5, (0.0, 0.0))
    assert problem.score(pair[0][:, :3]) == (approx(best), approx(0, abs=1e-7))


@pytest.mark.parametrize(
    "name", ["ed13-valve", "ed10-multifuel", "deed10-emission", "ded100-valve"]
)
def test_under_estimates_lie_below_the_cost_and_close_to_it(name):
    message = read_case(name).to_message()
    message.emission_price = 3.0
    case = Case.from_message(message)
    problem = pack(case)
    pieces, cells = underestimates(problem)
    for seed in range(20):
        mw = random_power(problem, seed)
        true = problem.case_mw(mw)
        true = valuation.hourly_value(case, true) + 3.0 * valuation.hourly_emission(case, true)
        for i, cell in enumerate(cells[0]):
            own, p = pieces[cell["first"] : cell["last"]], mw[0, i]
            piece = own[np.searchsorted(own["hi"], p)]
            slack = true[problem.rows[i], 0] - (piece["c0"] + piece["c1"] * p + piece["c2"] * p * p)
            assert -1e-8 <= slack <= 3e-3 * true[problem.rows[i], 0]


@pytest.mark.parametrize("seed", range(25))
def test_a_units_best_path_is_at_least_as_good_as_any_on_a_fine_grid(seed):
    document = rm.random_market(seed, generators=1, customers=0, most_periods=12)
    for name in ("losses", "reserve_mw", "emission_cap"):
        document.pop(name, None)
    [generator], periods = document["generators"], document["periods"]
    generator.pop("initial_mw", None)
    prices, grid, total = (
        np.random.default_rng(seed).uniform(-10, 70, periods),
        np.arange(0, 60, 0.125),
        np.zeros(1),
    )
    for t in range(periods):
        cost, emission, _ = rm.unit_rates(
            generator, rm.order_of(document, generator["id"], t), grid
        )
        edges = rm.keeps_ramps(document, generator, t, (grid if t else np.zeros(1))[:, None], grid)
        total = np.where(edges, total[:, None], np.inf).min(axis=0)
        total += cost + document["emission_price"] * emission - prices[t] * grid
    if total.min() == np.inf:
        pytest.skip("this unit has no path")
    problem = pack(make_case(document))
    dual = Dual(problem, problem.lo, Run(SolveOptions(), 1.0))
    floor = (
        dual.respond(np.append(prices, np.zeros(periods + 1))).floor - prices @ document["load_mw"]
    )
    assert total.min() - 2 * periods <= floor <= total.min() + 1e-9


def test_the_nearest_path_stays_on_the_side_of_a_zone_that_the_ramp_cannot_cross():
    slow = unit("A", (100, 0), zones=[(40, 70)], ramp=10)
    problem = pack(market([50, 50, 50], [slow, unit("B", (100, 0))]))
    wish = np.array([[38.0, 5], [60, 5], [36, 5]])
    nearest = Dual(problem, wish, Run(SolveOptions(), 1.0)).nearest_paths(wish)
    assert nearest == approx(np.array([[38, 5], [40, 5], [36, 5]]))
