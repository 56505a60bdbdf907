"""What the solver does to the threads of HiGHS and BLAS, which its host program shares."""

import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import highspy
import numpy as np
import pytest
from scipy import sparse

from gridclear import SolveOptions, clear
from gridclear.solvers import CancelledError
from gridclear.solvers.lp import highs
from gridclear.solvers.lp.program import Program
from gridclear.solvers.run import Run
from tests.solvers import whole_markets
from tests.support import ROOT, make_case, run_tool

OVERLAP = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from gridclear.solvers.accelerators.interior_point.blas_threads import one_thread
import numpy

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

with ThreadPoolExecutor(1) as setter:
    setter.submit(threadpool_limits, 2, "blas").result()
before, solves = threads(), [(ThreadPoolExecutor(1), one_thread()) for _ in range(2)]
for thread, limit in solves:
    thread.submit(limit.__enter__).result()
for thread, limit in solves:
    print(threads() == {1})
    thread.submit(limit.__exit__, None, None, None).result()
print(threads() == before == {2})
"""


def test_blas_stays_on_one_thread_until_the_last_of_two_overlapping_solves_ends():
    assert run_tool(sys.executable, "-c", OVERLAP, cwd=ROOT).split() == ["True"] * 3


def test_highs_runs_on_one_thread_and_leaves_the_callers_own_count_alone(monkeypatch):
    runs, run = [], highspy.Highs.run

    def counted(self):
        integer = len(self.getLp().integrality_) and max(map(int, self.getLp().integrality_))
        options = self.getOptions()
        runs.append((options.threads, options.small_matrix_value if integer else None))
        return run(self)

    def hosts_own_solve():
        own = highspy.Highs()
        own.setOptionValue("output_flag", False)
        own.setOptionValue("threads", 3)
        own.addVar(0, 1)
        return run(own)

    def host():
        first = hosts_own_solve()
        clear(make_case(whole_markets.whole_market(89, stores=1, grid=True, stops=2)))
        return first, hosts_own_solve()

    monkeypatch.setattr(highspy.Highs, "run", counted)
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(host).result() == (highspy.HighsStatus.kOk,) * 2
    # Branch and cut keeps its usual epsilon.
    assert set(runs) == {(1, None), (1, 1e-9)}


def test_a_solver_that_may_still_be_running_cannot_be_changed(monkeypatch):
    cancel, running = Event(), Event()

    def stuck(solver, must_stop):
        cancel.set()
        running.wait()

    monkeypatch.setattr(highs, "_run_simplex", stuck)
    ones = np.ones(30_000)
    program = Program(ones, 0 * ones, ones, sparse.csc_array(ones[None]), ones[:1], ones[:1])
    lp = highs.HighsModel(program, Run(SolveOptions(), 1.0, cancel))
    try:
        with pytest.raises(CancelledError):
            lp.solve()
        with pytest.raises(AssertionError, match="interrupted"):
            lp.set_bounds(np.arange(1), ones[:1], ones[:1])
    finally:
        running.set()
