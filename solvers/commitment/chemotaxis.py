"""Chemotaxis on a commitment: tumbles, each kept or undone by Metropolis's rule."""

import math
from typing import NamedTuple

from gridclear.solvers.bfde.random_stream import uniform
from gridclear.solvers.bfde.switches import TUMBLE_WORK, Window, exponential, tumble
from gridclear.solvers.commitment.space import Space
from gridclear.solvers.commitment.walker import Walker, attempt, example_walker
from gridclear.solvers.run.jit import kernel

# The chances that a tumble switches a second unit, and then each further one.
_SECOND_UNIT = 0.7
_FURTHER_UNIT = 0.4
_MAX_UNITS = 4
# The most work for one tumble, and for one swim.
_MAX_TUMBLE_WORK = 1_000_000
_MAX_SWIM_WORK = 1_000_000


class Climate(NamedTuple):
    """All three are amounts of cost."""

    temperature: float
    tolerance: float  # what a tumble may lose at the Lagrangian prices
    noise: float  # a smaller gain is none


@kernel(lambda: (*example_walker(), Climate(0.0, 0.0, 0.0), (0, 0), 0, 0, 0))
def swim(
    space: Space, w: Walker, climate: Climate, window: Window, steps: int, patience: int, held: int
) -> int:
    """Makes up to so many tumbles, or `patience` in a row that gain nothing. Returns how many."""
    status = w.status[0]
    stop = w.simplex.status[0].work + _MAX_SWIM_WORK
    step = in_vain = 0
    while step < steps and in_vain < patience and w.simplex.status[0].work < stop:
        wanted = 1 + (uniform(w.stream) < _SECOND_UNIT)
        while 1 < wanted < _MAX_UNITS and uniform(w.stream) < _FURTHER_UNIT:
            wanted += 1
        count = tumble(space.rules, w.rows, w.stream, window, wanted, climate.tolerance, held)[0]
        w.simplex.status[0].work += TUMBLE_WORK
        before = status.cost
        if count and before < math.inf:
            cutoff = before + exponential(w.stream, climate.temperature)
            attempt(space, w, count, cutoff, _MAX_TUMBLE_WORK)
        in_vain = 0 if status.cost < before - climate.noise else in_vain + 1
        step += 1
    return step
