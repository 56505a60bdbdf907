"""Runs HiGHS on a mixed-integer program, in work that a replay can repeat.

HiGHS is deterministic, and asks now and then whether to stop. Those questions are counted as the
run's steps, so a time limit can end the search at any of them and keep what it has found.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.model.run import Run
from gridclear.solvers.programs.highs import Simplex, cost_unit, interruptible
from gridclear.solvers.programs.program import Program, UnsolvedError, typical

# Every search has a schedule to start from, and twins are merged before.
_OPTIONS = {"mip_heuristic_run_feasibility_jump": False, "mip_detect_symmetry": False}
# On a tiny program, plain branching is over before these would pay.
_TINY_OPTIONS = {
    "mip_heuristic_effort": 0.0,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}
_SUB_SEARCHES = [f"mip_heuristic_run_{name}" for name in ("rins", "rens", "root_reduced_cost")]


class Branched(NamedTuple):
    """`floor` is under the objective of every solution; infinite if there is none."""

    z: Floats | None
    floor: float
    finished: bool
    questions: int = 0


class Limits(NamedTuple):
    """When to stop: within this much of the optimum, or after this much work."""

    gap: float
    most_nodes: int
    most_questions: float = math.inf
    tiny: bool = False


def branch_and_cut(
    program: Program,
    integer: Flags,
    limits: Limits,
    run: Run,
    start: tuple[Ints, Floats] | None = None,
    until: float | None = None,
    *,
    sub_searches: bool = True,
) -> Branched:
    """`start` has values for some integer columns.

    With `until` this is a stage of its own, which ends by that share of the time limit. Without
    it, a time limit drops the search whole, like any other step.
    """
    unit = cost_unit(typical(program.cost))
    milp = Simplex(program, run, integer, unit)
    milp.set_options(
        mip_abs_gap=limits.gap / unit,
        mip_rel_gap=0.0,
        mip_max_nodes=limits.most_nodes,
        **_OPTIONS,
        **dict.fromkeys(_SUB_SEARCHES, sub_searches and not limits.tiny),
    )
    if limits.tiny:
        milp.set_options(**_TINY_OPTIONS)
    if start is not None and len(start[0]):
        milp.highs.setSolution(len(start[0]), start[0].astype(np.int32), start[1].astype(float))
    best: Floats | None = None
    at_each_question: list[Branched] = []

    def improved(event: Any) -> None:
        nonlocal best
        best = np.array(event.data_out.mip_solution)

    def search(enough: Callable[[], bool]) -> None:
        def work(must_stop: Callable[[], bool]) -> None:
            def ask(event: Any) -> None:
                at_each_question.append(
                    Branched(
                        best, event.data_out.mip_dual_bound * unit, False, len(at_each_question) + 1
                    )
                )
                event.interrupt(
                    enough() or must_stop() or len(at_each_question) >= limits.most_questions
                )

            milp.highs.cbMipInterrupt.subscribe(ask)
            milp.highs.cbMipImprovingSolution.subscribe(improved)
            milp.highs.run()

        try:
            interruptible(run, work)
        except BaseException:
            milp.set_options(time_limit=0.0)  # it checks its clock more often than it asks
            raise

    if until is None:
        search(lambda: False)
    elif (question := run.counted(search, until)) is not None:
        return at_each_question[question - 1] if question else Branched(None, -math.inf, False)
    try:
        found = milp.solution(any_point=True)
    except UnsolvedError:
        return at_each_question[-1] if at_each_question else Branched(None, -math.inf, False)
    if found is None:
        return Branched(None, math.inf, True)
    info = milp.highs.getInfo()
    floor = info.mip_dual_bound if integer.any() else info.objective_function_value
    return Branched(found.z, floor * unit, milp.optimal, len(at_each_question))
