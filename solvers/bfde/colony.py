"""A population's state, and the scratch space that its moves share."""

from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.bfde import knapsack, lambda_iteration, states, swim
from gridclear.solvers.bfde.breakpoints import Record
from gridclear.solvers.bfde.random_stream import Stream, below
from gridclear.solvers.bfde.switches import Rows, Rules, new_rows
from gridclear.solvers.model.segments import Records
from gridclear.solvers.run.jit import compiled

# A colony's schedules: the best feasible one, the best by merit, the one from which bacteria are
# born, the next island's first bacterium and its elite, then the bacteria, and last the dead ones.
RECORD, ELITE, START, PARTNER, MIGRANT, FIRST_BACTERIUM = range(6)
STRATEGIES = 3
MAX_PERTURBED = 24

# The two sorts of offspring.
SWITCHED, CROSSED = range(2)

# Trials begin in the periods from `first` to `last`. A switch may lose `tolerance` at the prices.
COLONY_STATUS = np.dtype(
    [(name, np.int64) for name in ("bacteria", "born", "dead", "turn", "work", "perturbed")]
    + [(name, np.int64) for name in ("first", "last")]
    + [(name, np.bool_) for name in ("chemotaxis", "reproduction", "dispersal", "switching")]
    + [(name, np.bool_) for name in ("at_random", "has_partner")]
    + [(name, np.float64) for name in ("record_cost", "cap_price", "cap_kink", "step_mw")]
    + [(name, np.float64) for name in ("tolerance", "smooth_share")]
    + [("success", np.float64, STRATEGIES)]
    + [(name, np.float64, 2) for name in ("offspring_work", "offspring_failures")],
    align=True,
)


class Colony(NamedTuple):
    """All that a population remembers from one generation to the next."""

    schedules: Floats
    status: Records
    stream: Stream


class Scratch(NamedTuple):
    trial: Floats
    offspring: Floats
    rows: Rows  # the commitment that the model's limits are written for
    donor_on: Flags
    perturbed: Ints  # the units that the trial has moved, from which triples are drawn
    crossovers: Ints
    items: Ints
    sides: Ints
    swimmers: Records
    states: Records
    layers: Records
    table: Records
    supply: Records


def new_scratch(periods: int, width: int, rules: Rules) -> Scratch:
    rows = new_rows(rules)
    return Scratch(
        trial=np.zeros((periods, width)),
        offspring=np.zeros((periods, width)),
        rows=rows,
        donor_on=rows.on.copy(),
        perturbed=np.zeros(MAX_PERTURBED, np.int64),
        crossovers=np.zeros(periods, np.int64),
        items=np.zeros(knapsack.MAX_ITEMS, np.int64),
        sides=np.zeros(width, np.int64),
        swimmers=np.zeros(3, states.SWIMMER),
        states=np.zeros((min(periods, swim.LONGEST_WINDOW), states.MAX_STATES), states.STATE),
        layers=np.zeros(swim.LONGEST_WINDOW, swim.LAYER),
        table=np.zeros((knapsack.MAX_ITEMS + 1, knapsack.BUCKETS), knapsack.BUCKET),
        supply=np.zeros(width, lambda_iteration.SUPPLY),
    )


@compiled
def note_perturbed(status: Record, perturbed: Ints, stream: Stream, i: int) -> None:
    for k in range(status.perturbed):
        if perturbed[k] == i:
            return
    if status.perturbed < MAX_PERTURBED:
        perturbed[status.perturbed] = i
        status.perturbed += 1
    else:
        perturbed[below(stream, MAX_PERTURBED)] = i
