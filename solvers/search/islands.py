"""BF-DE's islands. Each has its own random stream, and they meet after each generation.

A generation is a fixed amount of work, so the result never depends on threads or timing.
"""

import os
from concurrent.futures import Executor

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.kernels.colony import (
    ELITE,
    FIRST_BACTERIUM,
    MIGRANT,
    RECORD,
    STATUS,
    Colony,
    new_scratch,
)
from gridclear.solvers.kernels.evolution import evolve
from gridclear.solvers.kernels.randoms import new_stream
from gridclear.solvers.kernels.schedule import Guide, Model
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.v1.solve_pb2 import SolveOptions

K = dict(
    k0=0.7,
    k1=0.3,
    k2=0.02,
    k3=8,
    k4=0.15,
    k5=1e-3,
    k6=6,
    k7=0.4,
    k8=0.9,
    k9=1,
    k10=7,
    k11=20000,
    mig=1,
    warm=0.0,
    bact=0,
    cyc=16,
)
K.update(eval(os.environ.get("K", "{}")))


def island_count(options: SolveOptions) -> int:
    return options.islands or 2


def advance(model: Model, guide: Guide, colony: Colony, work: int, at_random: bool) -> Colony:
    """One generation of one island. Its arguments and result can be pickled."""
    colony = Colony(*(np.array(part) for part in colony))  # a worker's arrays may be read-only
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
        self._units, self._cells = problem.shape[1], problem.cells.size
        self._work = int(np.clip(8_000 * self._cells, 100_000, 1_000_000))
        self._range_mw = float((problem.hi - problem.lo).mean())
        self._price_scale = problem.price_scale
        status = np.zeros(1, STATUS)
        bacteria = (
            int(run.parameters.get("bacteria", 0))
            or K["bact"]
            or int(np.clip(1000 // self._cells, 1, 8))
        )
        status["bacteria"], status["turn"] = bacteria, -1
        for phase in ("chemotaxis", "reproduction", "dispersal"):
            status[phase] = run.parameters.get(phase, 1) > 0
        status["record_cost"], status["cap_price"] = np.inf, cap_price
        status["smooth_share"] = min(
            1.0, 2 * (problem.segments["ripple"] == 0)[problem.cells["first"]].mean()
        )
        status["k"][0, :12] = [K[f"k{i}"] for i in range(12)]
        schedules = np.repeat(start[None], FIRST_BACTERIUM + bacteria, axis=0)
        self._colonies = [
            Colony(schedules.copy(), status.copy(), new_stream(run.options.seed, island + 1))
            for island in range(island_count(run.options))
        ]
        self._generations = self._improved_at = 0
        self._improved_cost = np.inf

    def generation(self, executor: Executor | None) -> None:
        elites = [colony.schedules[ELITE] for colony in self._colonies]
        for colony, migrant in zip(self._colonies, elites[1:] + elites[:1], strict=True):
            if self._generations % K["mig"] == 0:
                colony.schedules[MIGRANT] = migrant
            colony.status["step_mw"] = self._range_mw / (2 + self._generations / 20)
            phase = 1 - (self._generations % K["cyc"] + 1) / K["cyc"]
            colony.status["warmth"] = K["warm"] * self._price_scale * self._range_mw * 1e-3 * phase
        tasks = [(self._model, self._guide, c, self._work, self._at_random) for c in self._colonies]
        if executor is None:
            self._colonies = [advance(*task) for task in tasks]
        else:
            self._colonies = self._run.gather([executor.submit(advance, *task) for task in tasks])
        self._generations += 1
        self._run.generations += 1
        self._run.evaluations += self._work * len(tasks) // self._cells
        cost = min(float(colony.status["record_cost"][0]) for colony in self._colonies)
        if cost < self._improved_cost - 1e-6 * abs(cost):
            self._improved_at, self._improved_cost = self._generations, cost

    @property
    def stalled(self) -> bool:
        """True once the last gain of a millionth is long past, or gains have trickled for long."""
        patience = 12 if len(self._model.periods) == 1 else 40
        most = (140 + self._cells // 200) * (3 if self._at_random else 1)
        return self._generations >= min(1.5 * self._improved_at + patience, most)

    def record(self) -> tuple[float, Floats]:
        """The cheapest feasible schedule so far with its cost, which is infinite while there is none."""
        colony = min(self._colonies, key=lambda c: float(c.status["record_cost"][0]))
        return float(colony.status["record_cost"][0]), colony.schedules[
            RECORD, :, : self._units
        ].copy()

    def elite(self) -> Floats:
        """The best schedule by merit, which may miss the cap or a balance."""
        return np.array(self._colonies[0].schedules[ELITE, :, : self._units])
