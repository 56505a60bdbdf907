"""The one commitment that a population's simplex stands at, and how it moves to another."""

import math
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.bfde.random_stream import Stream, new_stream
from gridclear.solvers.commitment.space import BOXES, Space
from gridclear.solvers.model.segments import Records
from gridclear.solvers.run.jit import compiled, inlined, kernel
from gridclear.solvers.simplex.pivoting import solve
from gridclear.solvers.simplex.state import (
    ENTRY,
    VARIABLE,
    Lp,
    Simplex,
    keep,
    new_simplex,
    restart,
    set_parameter,
    undo,
)
from gridclear.solvers.units.commitment_dp import OFFER, RULES, Fleet, begin_off_cost, cost_of_start

CLOSED = -1  # in place of a box
_MAX_SLOTS = 8_000
_MAX_WORK = 100_000_000  # of one solve
_BASIS_GROWTH = 2  # after which the simplex starts afresh
Window = tuple[int, int]  # a first and a last period

# `cost` is that of the dispatch, with the starts and stops. `words` is the size of
# the basis after the last restart.
_STATUS = np.dtype([("cost", np.float64), ("transitions", np.float64), ("words", np.int64)])
# Of a unit's row: what its starts and stops cost, and its net cost at the Lagrangian prices.
TRANSITIONS, NET = 0, 1


class Walker(NamedTuple):
    simplex: Simplex
    on: Flags
    row_costs: Floats
    status: Records
    # A change gives new rows to some units.
    new_rows: Flags
    new_units: Ints
    stream: Stream


def new_walker(space: Space, stream: Stream) -> Walker:
    units, periods, _ = space.binaries.shape
    slots = min(space.lp.first_limit - space.lp.first_row + 1, _MAX_SLOTS)
    on, new_rows = np.zeros((2, units, periods), dtype=bool)
    status = np.zeros(1, _STATUS)
    status["cost"] = np.inf
    return Walker(
        new_simplex(space.lp, slots),
        on,
        np.zeros((units, 2)),
        status,
        new_rows,
        np.zeros(units, np.int64),
        stream,
    )


@compiled
def costs_of_row(space: Space, k: int, row: Flags) -> tuple[float, float]:
    """`TRANSITIONS` and `NET`. The second is infinite if the row breaks an up or down time."""
    fleet = space.fleet
    transitions = net = 0.0
    since = 0
    before = fleet.rules[k].was_on
    for t in range(len(row)):
        if row[t] != before:
            if row[t] or t == 0:
                cost = cost_of_start(fleet, k, since, t) if row[t] else begin_off_cost(fleet, k)
                transitions += cost
                net += cost
            else:
                transitions += fleet.offers[t, k].stop_cost
                net += space.interval_costs[k, since, t - 1]
            since = t
            before = row[t]
    return transitions, net + (space.interval_costs[k, since, len(row) - 1] if before else 0.0)


@inlined
def _set(simplex: Simplex, parameter: int, value: bool) -> None:
    if parameter >= 0 and simplex.variables[parameter].value != value:
        set_parameter(simplex, parameter, 1.0 * value)


@inlined
def _set_binaries(space: Space, w: Walker, k: int, t: int, row: Flags) -> None:
    before = row[t - 1] if t else space.fleet.rules[k].was_on
    for binary, value in enumerate((row[t], row[t] and not before, before and not row[t])):
        _set(w.simplex, space.binaries[k, t, binary], value)


@compiled
def attempt(space: Space, w: Walker, count: int, cutoff: float, max_work: int) -> bool:
    """Takes the first `count` new rows, unless the cost would pass the cutoff."""
    status = w.status[0]
    transitions = status.transitions
    for place in range(count):
        k = w.new_units[place]
        row = w.new_rows[place]
        transitions += costs_of_row(space, k, row)[TRANSITIONS] - w.row_costs[k, TRANSITIONS]
        for t in range(len(row)):
            differs = row[t] != w.on[k, t] or row[max(t - 1, 0)] != w.on[k, max(t - 1, 0)]
            if differs or status.cost == math.inf:
                _set_binaries(space, w, k, t, row)
    cost = transitions + solve(w.simplex, cutoff - transitions, max_work)
    if cost == math.inf:
        if not undo(w.simplex):
            status.cost = math.inf
        return False
    keep(w.simplex)
    status.cost = cost
    status.transitions = transitions
    for place in range(count):
        k = w.new_units[place]
        w.row_costs[k, TRANSITIONS], w.row_costs[k, NET] = costs_of_row(space, k, w.new_rows[place])
        for t in range(w.on.shape[1]):
            w.on[k, t] = w.new_rows[place, t]
    return True


def example_walker() -> tuple[Space, Walker]:
    counts = np.zeros((1, 1), np.int64)
    lp = Lp(np.zeros(1, VARIABLE), np.zeros(1, ENTRY), 0, 0, 0.0)
    fleet = Fleet(np.zeros(1, RULES), np.zeros((1, 1), OFFER), np.zeros((1, 2)), 1.0)
    space = Space(lp, fleet, counts[None], counts, np.zeros((1, 1, 1)), counts, counts[0])
    return space, new_walker(space, new_stream(0, 0))


@kernel(lambda: (*example_walker(), 0, 0, (0, 0), 0.0))
def change(space: Space, w: Walker, count: int, box: int, window: Window, cutoff: float) -> bool:
    """`attempt`, with one box open in the window and all else closed.

    A walker whose cost is infinite starts afresh, and needs a new row for every unit.
    """
    if w.status[0].cost == math.inf:
        restart(w.simplex, space.lp)
    horizon = w.on.shape[1]
    for own in range(BOXES):
        for t in range(horizon + 1):
            is_open = own == box and (window[0] <= t <= window[1] or t == horizon)
            _set(w.simplex, space.boxes[own, t], is_open)
    return attempt(space, w, count, cutoff, _MAX_WORK)


def go_to(space: Space, w: Walker, on: Flags) -> None:
    """To a feasible commitment, with every box closed. The cost is infinite if that fails."""
    status = w.status[0]
    for afresh in (_is_stale(w), True):
        if afresh:
            status["cost"] = math.inf
        units = np.flatnonzero((on != w.on).any(axis=1) | afresh)
        w.new_units[: len(units)] = units
        w.new_rows[: len(units)] = on[units]
        if change(space, w, len(units), CLOSED, (0, 0), math.inf) or afresh:
            break
    if afresh:
        status["words"] = w.simplex.inverse.status["words"][0]


def _is_stale(w: Walker) -> bool:
    """Rows stay active after they have ceased to matter, until a restart drops them."""
    at_first = int(w.status["words"][0])
    most = min(_BASIS_GROWTH * at_first, (at_first + w.simplex.inverse.bits.shape[2]) / 2)
    return bool(w.status["cost"][0] == math.inf or w.simplex.inverse.status["words"][0] > most)
