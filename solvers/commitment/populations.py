"""The populations of commitments, one for each island, and the space that they share.

A generation is a fixed amount of work, so the result never depends on threads or timing.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gridclear.market.case import Flags
from gridclear.solvers.bfde.core import Core
from gridclear.solvers.bfde.populations import population_count
from gridclear.solvers.bfde.stalling import Gains
from gridclear.solvers.commitment.evolution import Population
from gridclear.solvers.commitment.space import Space
from gridclear.solvers.run import Run

# A generation's work, in entries that the simplex visits: at most some 90 ms.
_WORK_PER_STATE = 4_000
_MAX_WORK = 4_000_000
_GAIN = 0.01  # of the gap: less does not put off the end of the search
_ELIMINATIONS = 2  # after which a space has little more to give
_MAX_POPULATIONS = 8  # they stay in this process, and each may take tens of MB
Task = Callable[[], None]


class Scale(NamedTuple):
    """The search's temperatures and tolerances follow the gap between its best and the bound."""

    lower_bound: float
    first_gap: float
    least_gap: float


class CommitmentPopulations:
    def __init__(
        self, core: Core, space: Space, start: Flags, scale: Scale, run: Run, generations: int
    ) -> None:
        """A search in a new space goes on from so many `generations`, with other random streams."""
        self.core = core
        self._scale = scale
        self.rows = len(core.problem.shared)  # the shared rows that the space has
        self.states = int(core.rules.free_count.sum())
        self.gains = Gains(generations, generations)
        self.work = min(_WORK_PER_STATE * self.states, _MAX_WORK)
        count = min(population_count(run.options), _MAX_POPULATIONS)
        if run.options.HasField("max_evaluations"):
            self.work = min(self.work, run.options.max_evaluations * start.size // count + 1)
        on = core.rows_of(start)
        self.members = [
            Population(space, on, run.options.seed, generations * count + k, run.parameters)
            for k in range(count)
        ]
        self._steps: list[Task] = [
            partial(own.advance, own.life(), self.work) for own in self.members
        ]

    @property
    def cost(self) -> float:
        """Of the best commitment, by the space's program."""
        return min(population.record.cost for population in self.members)

    @property
    def gap(self) -> float:
        lower_bound, first_gap, least_gap = self._scale
        return max(min(self.cost - lower_bound, first_gap), least_gap)

    @property
    def has_failed(self) -> bool:
        """After a generation: whether the simplex could not even dispatch the start."""
        return self.cost == math.inf

    @property
    def is_exhausted(self) -> bool:
        """Whether every island's population has been eliminated often enough."""
        return all(population.eliminations >= _ELIMINATIONS for population in self.members)

    def best(self, count: int) -> list[Flags]:
        """So many of the cheapest commitments, as the core's rows, which all differ in cost."""
        found = {
            bacterium.cost: bacterium.on
            for population in self.members
            for bacterium in (*population.bacteria, population.record)
        }
        return [found[cost] for cost in sorted(found)[:count] if cost < math.inf]

    def generation(self, run_all: Callable[[list[Task]], None]) -> None:
        gap = self.gap
        migrant = min((own.record for own in self.members), key=lambda record: record.cost)
        for population in self.members:
            population.gap = gap
            population.migrant = migrant
        run_all(self._steps)
        self.gains.note(self.cost, _GAIN * gap)
