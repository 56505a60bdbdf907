"""Readies the kernels that a problem needs, before its run's clock starts."""

from gridclear.solvers.bfde.evolution import evolve
from gridclear.solvers.commitment.evolution import KERNELS as COMMITMENT_KERNELS
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.plan import ACCELERATOR_KERNELS, SINGLE_PERIOD_KERNEL
from gridclear.solvers.run import Run
from gridclear.solvers.run.jit import Kernel
from gridclear.solvers.run.progress import Listener
from gridclear.solvers.stages.first_schedule import core_kernels
from gridclear.v1.solve_pb2 import SolveOptions


def warm_up_always(problem: Problem, run: Run, search: Kernel = evolve) -> None:
    tree = [SINGLE_PERIOD_KERNEL] if problem.shape[0] == 1 and search is evolve else []
    run.load([search, *core_kernels(problem), *tree])


def warm_up_unless_convex(problem: Problem, run: Run) -> None:
    """Convex orders seldom need the search, which is loaded when one does."""
    if not problem.convex.all():
        warm_up_always(problem, run)
    elif not problem.is_convex:
        run.load(core_kernels(problem))


def warm_up(progress: Listener | None = None) -> None:
    """Compile the numba kernels of `auto` and `bfde`, or load them from their cache.

    This is optional: it spares the first solve the wait.

    Args:
        progress: A function that is called with a `Progress` message if compiling is needed.
    """
    run = Run(SolveOptions(), 1.0, None, progress)
    run.load([evolve, *COMMITMENT_KERNELS, *core_kernels(), *ACCELERATOR_KERNELS])
