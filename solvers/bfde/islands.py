"""BF-DE's islands. Each has its own random stream, and they meet after each generation.

A generation is a fixed amount of work, so the result never depends on threads or timing. Work is
counted in evaluations of one unit's cost in one period, and other steps by their like in time.
"""

from concurrent.futures import Executor

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.bfde.colony import (
    ELITE,
    FIRST_BACTERIUM,
    MIGRANT,
    RECORD,
    STATUS,
    Colony,
    new_scratch,
)
from gridclear.solvers.bfde.evolution import evolve
from gridclear.solvers.bfde.randoms import new_stream
from gridclear.solvers.bfde.schedule import Guide, Model
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.run import Run
from gridclear.v1.solve_pb2 import SolveOptions

# By turns, emission above the cap weighs so many times its price, and below it so many times less.
# Soft turns let a search cross the cap; hard ones bring it back, and make it use all the room.
_CAP_KINKS = (1.1, 1.03, 1.3, 1.1, 10.0)
# A generation's work: at most about 20 ms, so that a cancel or a time limit is seen soon.
_WORK_A_CELL, _LEAST_WORK, _MOST_WORK = 5_000, 50_000, 1_000_000
# On a large case one well-fed bacterium beats several.
_CELLS_AN_ISLAND, _MOST_BACTERIA = 1_200, 6
# The search has stalled once it has gone without a gain of this share for half as long again as it
# took to make it, and some generations more: the least, one for so many cells, and at most.
_GAIN, _LONGER = 1e-6, 1.5
_LEAST_PATIENCE, _CELLS_A_PATIENCE, _MOST_PATIENCE, _PATIENCE_IN_ONE_PERIOD = 10, 4, 50, 12
# Where gains trickle on, it ends after these generations, and one more for so many cells.
_GENERATIONS, _CELLS_A_GENERATION, _RANDOM_START_FACTOR = 140, 200, 3
_STEP_HALVES_AFTER = 40  # generations; it begins at half a unit's mean range


def island_count(options: SolveOptions) -> int:
    return options.islands or 2


def advance(model: Model, guide: Guide, colony: Colony, work: int, at_random: bool) -> Colony:
    """One generation of one island. Its arguments and result can be pickled."""
    colony = Colony(colony.schedules.copy(), colony.status.copy(), colony.stream.copy())
    evolve(model, guide, colony, new_scratch(*colony.schedules.shape[1:]), work, at_random)
    return colony


class Islands:
    def __init__(
        self,
        problem: Problem,
        model: Model,
        guide: Guide,
        start: Floats,
        cap_price: float,
        run: Run,
        *,
        at_random: bool,
    ) -> None:
        """`start` is a schedule in the kernels' form, which need not be balanced."""
        self._model, self._guide, self._run, self._at_random = model, guide, run, at_random
        (periods, self._units), self._cells = problem.shape, problem.cells.size
        self._range_mw = float((problem.hi - problem.lo).mean())
        self._work = int(np.clip(_WORK_A_CELL * self._cells, _LEAST_WORK, _MOST_WORK))
        if run.options.HasField("max_evaluations"):
            share = run.options.max_evaluations * self._cells // island_count(run.options)
            self._work = min(self._work, share + 1)
        self._patience = min(
            _LEAST_PATIENCE + self._cells // _CELLS_A_PATIENCE,
            _PATIENCE_IN_ONE_PERIOD if periods == 1 else _MOST_PATIENCE,
        )
        self._generations = self._improved_at = 0
        self._improved_cost = np.inf

        status = np.zeros(1, STATUS)
        bacteria = int(
            run.parameters.get("bacteria", 0)
            or np.clip(_CELLS_AN_ISLAND // self._cells, 1, _MOST_BACTERIA)
        )
        status["bacteria"], status["turn"] = bacteria, -1
        for phase in ("chemotaxis", "reproduction", "dispersal"):
            status[phase] = run.parameters.get(phase, 1) > 0
        status["record_cost"], status["cap_price"] = np.inf, cap_price
        smooth = (problem.segments["ripple"] == 0)[problem.cells["first"]]
        status["smooth_share"] = 2 * smooth[problem.hi > problem.lo].sum() / self._cells
        schedules = np.repeat(start[None], FIRST_BACTERIUM + bacteria, axis=0)
        self._colonies = [
            Colony(schedules.copy(), status.copy(), new_stream(run.options.seed, island + 1))
            for island in range(island_count(run.options))
        ]

    def generation(self, executor: Executor | None) -> None:
        elites = [colony.schedules[ELITE] for colony in self._colonies]
        for colony, migrant in zip(self._colonies, elites[1:] + elites[:1], strict=True):
            colony.schedules[MIGRANT] = migrant
            colony.status["step_mw"] = self._range_mw / (
                2 + 2 * self._generations / _STEP_HALVES_AFTER
            )
            colony.status["cap_kink"] = _CAP_KINKS[self._generations % len(_CAP_KINKS)]
        tasks = [(self._model, self._guide, c, self._work, self._at_random) for c in self._colonies]
        if executor is None:
            self._colonies = [advance(*task) for task in tasks]
        else:
            self._colonies = self._run.gather([executor.submit(advance, *task) for task in tasks])
        self._generations += 1
        self._run.generations += 1
        self._run.evaluations += self._work * len(tasks) // self._cells
        cost = float(self._leader().status["record_cost"][0])
        if cost < self._improved_cost - _GAIN * abs(cost):
            self._improved_at, self._improved_cost = self._generations, cost

    @property
    def stalled(self) -> bool:
        most = (_GENERATIONS + self._cells // _CELLS_A_GENERATION) * (
            _RANDOM_START_FACTOR if self._at_random else 1
        )
        return self._generations >= min(_LONGER * self._improved_at + self._patience, most)

    def _leader(self) -> Colony:
        return min(self._colonies, key=lambda colony: float(colony.status["record_cost"][0]))

    def record(self) -> tuple[float, Floats]:
        """The cheapest feasible schedule so far and its cost; infinite until there is one."""
        colony = self._leader()
        cost = float(colony.status["record_cost"][0])
        return cost, colony.schedules[RECORD, :, : self._units].copy()

    def elite(self) -> Floats:
        """The best schedule by merit, which may miss the cap or a balance."""
        return np.array(self._leader().schedules[ELITE, :, : self._units])
