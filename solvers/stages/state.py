"""What the stages of one solve hand on to each other."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

from gridclear.market.case import Floats
from gridclear.solvers.bfde.populations import Populations
from gridclear.solvers.commitment.populations import CommitmentPopulations
from gridclear.solvers.heuristics.incumbent import Incumbent
from gridclear.solvers.lagrange.ascent import DualAscent
from gridclear.solvers.lagrange.dual import DualPoint
from gridclear.solvers.lp.sqp import SolvedModel
from gridclear.solvers.milp.fixing import Cutoff, ReducedMilp
from gridclear.solvers.model.outcome import Prices
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.run import Run
from gridclear.v1 import solve_pb2 as pb


class Lagrangian:
    """The Lagrangian relaxation, whose multipliers guide every later stage."""

    def __init__(self, ascent: DualAscent, run: Run) -> None:
        self.dual = ascent.dual
        self.ascent = ascent
        self.milp = ReducedMilp(self.dual, ascent.best, run)
        # The published prices are `marginal` if those prove optimal, or else this ascent's.
        self.pricing_ascent = ascent
        self.marginal: tuple[Prices, DualPoint] | None = None

    @property
    def duals(self) -> Floats:
        return self.ascent.best.duals

    def combined(self, table: int) -> Floats:
        """The POWER or ON of its solution, which is a convex combination of paths."""
        return self.ascent.box_step.combined(table)


@dataclass(eq=False)
class Search:
    """The BF-DE searches over schedules and over commitments, which may be resumed."""

    executor: Executor | None
    threads: Executor | None  # of this process
    commitments: CommitmentPopulations | None = None
    states: float = 0.0  # that their core was to have
    dispatched_cost: float = math.inf  # of the last of them that was dispatched, and its generation
    dispatched_at: int = 0
    populations: Populations | None = None
    stop_reason: pb.StopReason.ValueType = pb.STOP_REASON_TIME_LIMIT


@dataclass(eq=False)
class State:
    problem: Problem
    run: Run
    best: Incumbent
    search: Search
    solve_side_problem: Callable[[Problem, Run], Floats]
    convex_relaxation: SolvedModel | None = None
    first_duals: Floats | None = None  # from which the dual ascent starts
    lagrangian_if_any: Lagrangian | None = None

    @property
    def lagrangian(self) -> Lagrangian:
        assert self.lagrangian_if_any, "the plan has the Lagrangian relaxation before this stage"
        return self.lagrangian_if_any

    @property
    def cutoff(self) -> Cutoff:
        return Cutoff(self.best.cost, self.best.mw, self.best.problem.on)
