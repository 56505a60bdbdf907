"""An island's state, and the scratch space that its moves share."""

from typing import NamedTuple

import numpy as np

from gridclear.market.case import Floats, Ints
from gridclear.solvers.bfde import knapsack, level, states, swim
from gridclear.solvers.bfde.corners import Record
from gridclear.solvers.bfde.randoms import Stream, below
from gridclear.solvers.model.jit import compiled
from gridclear.solvers.model.segments import Records

# The best feasible schedule, the best by merit, the best of the next island, then the bacteria.
RECORD, ELITE, MIGRANT, FIRST_BACTERIUM = 0, 1, 2, 3
STRATEGIES = 3
MOST_STIRRED = 24

STATUS = np.dtype(
    [(name, np.int64) for name in ("bacteria", "born", "turn", "work", "stirred")]
    + [(name, np.bool_) for name in ("chemotaxis", "reproduction", "dispersal")]
    + [(name, np.float64) for name in ("record_cost", "cap_price", "cap_kink", "step_mw")]
    + [("smooth_share", np.float64), ("success", np.float64, STRATEGIES)],
    align=True,
)


class Colony(NamedTuple):
    """All that an island remembers from one generation to the next."""

    schedules: Floats
    status: Records
    stream: Stream


class Scratch(NamedTuple):
    trial: Floats
    stirred: Ints  # the units that the trial has disturbed, from which triples are drawn
    switches: Ints
    items: Ints
    sides: Ints
    swimmers: Records
    states: Records
    layers: Records
    table: Records
    supply: Records


def new_scratch(periods: int, width: int) -> Scratch:
    return Scratch(
        trial=np.zeros((periods, width)),
        stirred=np.zeros(MOST_STIRRED, np.int64),
        switches=np.zeros(periods, np.int64),
        items=np.zeros(knapsack.MOST_ITEMS, np.int64),
        sides=np.zeros(width, np.int64),
        swimmers=np.zeros(3, states.SWIMMER),
        states=np.zeros((min(periods, swim.LONGEST_WINDOW), states.MOST_STATES), states.STATE),
        layers=np.zeros(swim.LONGEST_WINDOW, swim.LAYER),
        table=np.zeros((knapsack.MOST_ITEMS + 1, knapsack.BUCKETS), knapsack.BUCKET),
        supply=np.zeros(width, level.SUPPLY),
    )


@compiled
def stir(status: Record, stirred: Ints, stream: Stream, i: int) -> None:
    """Notes that the trial has disturbed a unit."""
    for k in range(status.stirred):
        if stirred[k] == i:
            return
    if status.stirred < MOST_STIRRED:
        stirred[status.stirred] = i
        status.stirred += 1
    else:
        stirred[below(stream, MOST_STIRRED)] = i
