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


class Branched(NamedTuple):
    """`floor` is under the objective of every solution; infinite if there is none."""

    z: Floats | None
    floor: float
    finished: bool


class Limits(NamedTuple):
    """When to stop: within this much of the optimum, or after this much work."""

    gap: float
    most_nodes: int
    most_polls: float = math.inf


def branch_and_cut(
    program: Program,
    integer: Flags,
    limits: Limits,
    run: Run,
    start: tuple[Ints, Floats] | None = None,
    until: float | None = None,
    **options: object,
) -> Branched:
    """`start` has values for some integer columns.

    With `until` this is a stage of its own, which ends by that share of the time limit. Without
    it, a time limit drops the search whole, like any other step.
    """
    unit = cost_unit(typical(program.cost))
    milp = Simplex(program, run, integer, unit)
    milp.set_options(
        mip_abs_gap=limits.gap / unit, mip_rel_gap=0.0, mip_max_nodes=limits.most_nodes, **options
    )
    if start is not None and len(start[0]):
        milp.highs.setSolution(len(start[0]), start[0].astype(np.int32), start[1].astype(float))
    polls = 0

    def search(enough: Callable[[], bool]) -> None:
        def work(must_stop: Callable[[], bool]) -> None:
            def poll(event: Any) -> None:
                nonlocal polls
                polls += 1
                event.interrupt(must_stop() or enough() or polls >= limits.most_polls)

            milp.highs.cbMipInterrupt.subscribe(poll)
            milp.highs.run()

        try:
            interruptible(run, work)
        except BaseException:
            milp.set_options(time_limit=0.0)  # it checks its clock more often than it asks
            raise

    if until is None:
        search(lambda: False)
    elif not run.counted(search, until):
        return Branched(None, -math.inf, False)
    try:
        found = milp.solution(any_point=True)
    except UnsolvedError:
        return Branched(None, -math.inf, False)
    if found is None:
        return Branched(None, math.inf, True)
    info = milp.highs.getInfo()
    floor = info.mip_dual_bound if integer.any() else info.objective_function_value
    return Branched(found.z, floor * unit, milp.optimal)
