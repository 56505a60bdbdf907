"""The one commitment that a population's simplex stands at, and how it moves to another."""

import math
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags
from gridclear.solvers.bfde.random_stream import Stream, new_stream
from gridclear.solvers.bfde.switches import (
    TRANSITIONS,
    Rows,
    Window,
    costs_of_row,
    keep_new_rows,
    new_rows,
    no_rules,
)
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

CLOSED = -1  # in place of a box
_MAX_SLOTS = 8_000
_MAX_WORK = 100_000_000  # of one solve
_BASIS_GROWTH = 2  # after which the simplex starts afresh

# `cost` includes the `transitions`. `words` is the size of the basis after the last restart.
_STATUS = np.dtype([("cost", np.float64), ("transitions", np.float64), ("words", np.int64)])


class Walker(NamedTuple):
    simplex: Simplex
    rows: Rows
    status: Records
    stream: Stream


def new_walker(space: Space, stream: Stream) -> Walker:
    slots = min(space.lp.first_limit - space.lp.first_row + 1, _MAX_SLOTS)
    status = np.zeros(1, _STATUS)
    status["cost"] = np.inf
    return Walker(new_simplex(space.lp, slots), new_rows(space.rules), status, stream)


@inlined
def _set(simplex: Simplex, parameter: int, value: bool) -> None:
    if parameter >= 0 and simplex.variables[parameter].value != value:
        set_parameter(simplex, parameter, 1.0 * value)


@inlined
def _set_binaries(space: Space, w: Walker, k: int, t: int, row: Flags) -> None:
    before = row[t - 1] if t else space.rules.fleet.rules[k].was_on
    for binary, value in enumerate((row[t], row[t] and not before, before and not row[t])):
        _set(w.simplex, space.binaries[k, t, binary], value)


@compiled
def attempt(space: Space, w: Walker, count: int, cutoff: float, max_work: int) -> bool:
    """Takes the first `count` new rows, unless the cost would pass the cutoff."""
    status = w.status[0]
    transitions = status.transitions
    for place in range(count):
        k = w.rows.new_units[place]
        row = w.rows.new[place]
        transitions += costs_of_row(space.rules, k, row)[TRANSITIONS] - w.rows.costs[k, TRANSITIONS]
        for t in range(len(row)):
            differs = row[t] != w.rows.on[k, t] or row[max(t - 1, 0)] != w.rows.on[k, max(t - 1, 0)]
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
    keep_new_rows(space.rules, w.rows, count)
    return True


def example_walker() -> tuple[Space, Walker]:
    counts = np.zeros((1, 1), np.int64)
    lp = Lp(np.zeros(1, VARIABLE), np.zeros(1, ENTRY), 0, 0, 0.0)
    space = Space(lp, no_rules(1), counts[None], counts)
    return space, new_walker(space, new_stream(0, 0))


@kernel(lambda: (*example_walker(), 0, 0, (0, 0), 0.0))
def change(space: Space, w: Walker, count: int, box: int, window: Window, cutoff: float) -> bool:
    """`attempt`, with one box open in the window and all else closed.

    A walker whose cost is infinite starts afresh, and needs a new row for every unit.
    """
    if w.status[0].cost == math.inf:
        restart(w.simplex, space.lp)
    horizon = w.rows.on.shape[1]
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
        units = np.flatnonzero((on != w.rows.on).any(axis=1) | afresh)
        w.rows.new_units[: len(units)] = units
        w.rows.new[: len(units)] = on[units]
        if change(space, w, len(units), CLOSED, (0, 0), math.inf) or afresh:
            break
    if afresh:
        status["words"] = w.simplex.inverse.status["words"][0]


def _is_stale(w: Walker) -> bool:
    """Rows stay active after they have ceased to matter, until a restart drops them."""
    at_first = int(w.status["words"][0])
    most = min(_BASIS_GROWTH * at_first, (at_first + w.simplex.inverse.bits.shape[2]) / 2)
    return bool(w.status["cost"][0] == math.inf or w.simplex.inverse.status["words"][0] > most)
