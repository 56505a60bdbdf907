"""The kernels' parts, one by one. Called from here, all but the entry points run as Python."""

import itertools

import numpy as np
import pytest
from pytest import approx

from gridclear import read_case
from gridclear.market.audit import audit
from gridclear.solvers.bfde import breakpoints as curves
from gridclear.solvers.bfde import schedule
from gridclear.solvers.bfde.model import build_model, repaired
from gridclear.solvers.bfde.random_stream import new_stream
from gridclear.solvers.bfde.selection import select
from gridclear.solvers.packing import pack
from tests.solvers.markets import market, random_power, unit


def as_python(model):
    """Record arrays, so that Python reads their fields as compiled code does."""
    names = ("segments", "unit_periods", "units", "periods", "storages")
    return model._replace(**{name: getattr(model, name).view(np.recarray) for name in names})


def test_the_series_is_the_absolute_sine():
    phases = np.linspace(-3, 40, 2001)
    assert [curves.rectified_sine(phase) for phase in phases] == approx(
        np.abs(np.sin(np.pi * phases)), abs=1e-13
    )


@pytest.mark.parametrize(
    ("mw", "expected"),
    [(10, (10, 30)), (30, (10, 40)), (35, (30, 40)), (40, (30, 65)), (70, (65, 80))],
)
def test_breakpoints_are_valve_points_zone_edges_and_limits(mw, expected):
    curve = {"valve_amplitude": 5, "valve_frequency": np.pi / 20}
    zoned = unit("A", min_mw=10, max_mw=80, curves=[curve], zones=[(40, 65)])
    model = as_python(build_model(pack(market([30], [zoned]))))
    assert curves.breakpoints(model.segments, model.unit_periods[0, 0], mw) == approx(expected)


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
    select(as_python(model), *pair, np.zeros(6, np.int64), (0, 5), (0.0, 0.0), True)
    assert problem.score(pair[0][:, :3]) == (approx(best), approx(0, abs=1e-7))
