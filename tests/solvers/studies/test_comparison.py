import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from gridclear import InfeasibleError, InvalidInputError, SolveOptions, clear, read_case
from gridclear.solvers import compare
from gridclear.solvers.studies.ranks import friedman_test, rank_test
from tests.solvers.markets import market, unit
from tests.support import make_case

SOLVERS = {
    "long": SolveOptions(solver="de", seed=5, max_evaluations=20_000),
    "short": SolveOptions(solver="de", seed=5, max_evaluations=60),
}
CASES = {name: read_case(name) for name in ("ed6-zones", "bid6-low")}


@pytest.fixture(scope="module")
def comparison():
    return compare(CASES, SOLVERS, runs=4)


@pytest.mark.parametrize(
    ("k", "objective", "optimum"), [(1, "cost", 15449.90), (3, "welfare", 3241.54)]
)
def test_a_row_sums_up_what_clear_gives_for_each_seed(comparison, k, objective, optimum):
    row, sign = comparison.rows[k], -1 if objective == "cost" else 1
    results = [
        clear(CASES[row.case], SolveOptions(solver="de", seed=seed, max_evaluations=60))
        for seed in range(5, 9)
    ]
    welfare = np.array([result.welfare for result in results])
    assert (row.solver, row.objective, row.feasible_share) == ("short", objective, 1)
    assert [run.welfare for run in row.attempts] == pytest.approx(welfare, rel=1e-10)
    assert (row.best, row.worst) == pytest.approx((sign * welfare.max(), sign * welfare.min()))
    assert row.mean == pytest.approx(sign * welfare.mean())
    assert row.standard_deviation == pytest.approx(welfare.std(ddof=1))
    assert row.bound == pytest.approx(optimum, abs=0.01)
    assert row.best_gap == pytest.approx(abs(row.best - optimum) / row.best, abs=1e-5)
    assert row.largest_repair_mw == max(result.repaired_imbalance_mw for result in results)
    assert (row.mean_evaluations, row.mean_rank) == (60, (5 + 6 + 7 + 8) / 4)
    assert comparison.mean_places == {"long": 1, "short": 2}


def test_other_processes_change_nothing_but_the_times(comparison):
    def timeless(result):
        return [
            (row.bound, row.p_value, run.welfare, [point.welfare for point in run.convergence])
            for row in result.rows
            for run in row.attempts
        ]

    counts = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = compare(
            CASES, SOLVERS, runs=4, executor=pool, progress=lambda *n: counts.append(n)
        )
    assert timeless(remote) == timeless(comparison)
    assert counts == [(done, 16) for done in range(1, 17)]


def test_infeasible_runs_are_counted_and_rank_last():
    # Only the first hour's power is clean, so a share of the cap by demand cannot be kept.
    case = {
        "periods": 2,
        "load_mw": [50, 50],
        "emission_cap": 50,
        "generators": [{"id": "coal", "emission": {"linear": 1}}, {"id": "sun"}],
        "offers": [
            {"generator": "coal", "blocks": [{"mw": 100, "price": 10}]},
            {"generator": "sun", "periods": [1], "blocks": [{"mw": 100, "price": 40}]},
        ],
    }
    solvers = {name: SolveOptions(solver=name) for name in ("de", "exact")}
    de, exact = compare({"two hours": make_case(case)}, solvers, runs=3).rows
    assert (de.feasible_share, de.best, de.mean_gap, de.mean_rank) == (0, None, None, 5)
    assert (exact.feasible_share, exact.mean_rank, exact.best) == (1, 2, pytest.approx(2500))
    with pytest.raises(InfeasibleError):
        compare({"short": make_case(case | {"load_mw": [50, 101]})}, solvers)


@pytest.mark.parametrize(("seed", "runs"), [(0, 0), (2**31 - 1, 2)])
def test_runs_need_seeds(seed, runs):
    with pytest.raises(InvalidInputError, match="runs"):
        compare(CASES, {"de": SolveOptions(solver="de", seed=seed)}, runs=runs)


def test_the_rank_test_is_exact_on_small_samples_and_corrected_for_all_pairs():
    # Of the 70 ways to split 8 runs in two, 2 keep them wholly apart; there are 3 pairs.
    tests = rank_test([[5, 6, 7, 8], [9, 10, 11, 12], [None, 2, 3, 4]])
    p_value = pytest.approx(3 * 2 / 70)
    assert tests == [(6.5, p_value), (2.5, None), (10.5, p_value)]


def test_rounding_dust_is_a_tie():
    assert rank_test([[-1e5] * 9, [-1e5 - 1e-6] * 9]) == [(9.5, None), (9.5, 1)]
    assert rank_test([[None], [None]]) == [(1.5, None), (1.5, 1)]


def test_friedman():
    # Three solvers in one order on four cases: chi-squared is 8, with 2 degrees of freedom.
    assert friedman_test([[3, 8, 20]] * 4) == ([1, 2, 3], pytest.approx(math.exp(-8 / 2)))
    assert friedman_test([[2, 2, 2]] * 2) == ([2, 2, 2], 1)
    assert friedman_test([[3, 8]] * 4) == ([1, 2], None)


def test_a_refusal_names_its_case():
    fine, short = (market([mw], [unit("A", (100, 20))]) for mw in (50, 150))
    exact = {"exact": SolveOptions(solver="exact")}
    with pytest.raises(InfeasibleError, match="monday: period 1"):
        compare({"sunday": fine, "monday": short}, exact, runs=1)
    with pytest.raises(InvalidInputError, match="valves: exact needs a convex case"):
        compare({"sunday": fine, "valves": read_case("ed3-valve")}, exact, runs=1)
