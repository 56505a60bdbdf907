"""A linear program at a basis, and the changes that can be made to it and undone.

Columns and rows are both *variables*, and the value of a row is its activity. A *parameter* is a
column that the caller sets. A *limit* is a row over parameters alone, whose value is an upper bound
of one column.
"""

from typing import Any, NamedTuple

import numpy as np

from gridclear.solvers.model.segments import Records
from gridclear.solvers.run.jit import compiled, inlined
from gridclear.solvers.simplex.inverse import (
    COLUMNS,
    ROWS,
    Inverse,
    Places,
    empty,
    free_slot,
    new_inverse,
    undo_changes,
)
from gridclear.solvers.simplex.sparse_vector import SPARSE

# Its entries are `first:end`. The `price` of a column is its cost, and that of a row its dual. A
# basic column and an active row have a `slot`, and an active row is `held` at one of its bounds.
VARIABLE = np.dtype(
    [(name, np.float64) for name in ("value", "lo", "hi", "price", "held")]
    + [(name, np.int32) for name in ("slot", "first", "end", "first_limit", "end_limit")]
    + [("changed", np.bool_), ("suspect", np.bool_)],
    align=True,
)
ENTRY = np.dtype([("variable", np.int64), ("value", np.float64)])
CANDIDATE = np.dtype([("step", np.float64), ("variable", np.int64)])
_STATUS = np.dtype(
    [(name, np.int64) for name in ("first_row", "first_limit", "changed", "suspects", "work")]
    + [("cost", np.float64), ("kept_cost", np.float64)]
)


class Lp(NamedTuple):
    """The program with every column at 0. Variables are columns, then rows, and then limits."""

    variables: Records
    entries: Records  # a column's rows and limits; a row's columns, but no parameters
    first_row: int
    first_limit: int
    constant: float


class Simplex(NamedTuple):
    variables: Records
    kept: Records  # the variables as `undo` restores them
    entries: Records
    inverse: Inverse
    changed: Places  # the variables that differ from those kept
    suspects: Places  # the variables that may be out of bounds
    status: Records
    # Scratch space: a vector by the slots of each set, one by column, and the ratio test's heap.
    by_column_slot: Records
    by_row_slot: Records
    by_column: Records
    candidates: Records


def new_simplex(lp: Lp, slots: int) -> Simplex:
    """It has room for a basis of so many slots, and needs a `restart` before use."""
    size = len(lp.variables)
    status = np.zeros(1, _STATUS)
    status["first_row"] = lp.first_row
    status["first_limit"] = lp.first_limit
    return Simplex(
        lp.variables.copy(),
        lp.variables.copy(),
        lp.entries,
        new_inverse(slots),
        np.zeros(size, np.int32),
        np.zeros(size, np.int32),
        status,
        np.zeros(slots, SPARSE),
        np.zeros(slots, SPARSE),
        np.zeros(lp.first_row, SPARSE),
        np.zeros(size, CANDIDATE),
    )


@inlined
def to_change(s: Simplex, k: int) -> Any:
    """A variable, noted for `undo`."""
    variable = s.variables[k]
    if not variable.changed:
        variable.changed = True
        s.changed[s.status[0].changed] = k
        s.status[0].changed += 1
    return variable


@inlined
def to_check(s: Simplex, k: int) -> Any:
    """`to_change`, for a change of its value or its bounds."""
    variable = to_change(s, k)
    if not variable.suspect:
        variable.suspect = True
        s.suspects[s.status[0].suspects] = k
        s.status[0].suspects += 1
    return variable


@inlined
def move_column(s: Simplex, j: int, value: float) -> None:
    column = to_check(s, j)
    step = value - column.value
    column.value = value
    s.status[0].cost += column.price * step
    s.status[0].work += column.end - column.first
    for e in range(column.first, column.end):
        to_check(s, s.entries[e].variable).value += s.entries[e].value * step


@inlined
def reduced_cost(s: Simplex, j: int) -> float:
    column = s.variables[j]
    reduced = column.price
    for e in range(column.first, column.end):
        reduced -= s.variables[s.entries[e].variable].price * s.entries[e].value
    return float(reduced)


@inlined
def _follow_limits(s: Simplex, j: int) -> None:
    """Gives a column the bound that its limits set. If nonbasic, it goes to its cheaper bound."""
    column = s.variables[j]
    hi = column.hi if column.first_limit == column.end_limit else np.inf
    for limit in range(column.first_limit, column.end_limit):
        hi = min(hi, s.variables[limit].value)
    to_check(s, j).hi = hi = max(hi, column.lo)
    if column.slot < 0:
        value = hi if hi > column.lo and reduced_cost(s, j) < 0 else column.lo
        if value != column.value:
            move_column(s, j, value)


@compiled
def set_parameter(s: Simplex, j: int, value: float) -> None:
    column = s.variables[j]
    move_column(s, j, value)
    column.lo = column.hi = value
    for e in range(column.first, column.end):
        if s.entries[e].variable >= s.status[0].first_limit:
            _follow_limits(s, s.entries[s.variables[s.entries[e].variable].first].variable)


@compiled
def keep(s: Simplex) -> None:
    """Makes this the state to which `undo` goes back."""
    status = s.status[0]
    for k in s.changed[: status.changed]:
        s.variables[k].changed = s.variables[k].suspect = False
        s.kept[k] = s.variables[k]
    status.changed = status.suspects = s.inverse.status[0].changes = 0
    status.kept_cost = status.cost


@compiled
def undo(s: Simplex) -> bool:
    """False if too much has changed, in which case it needs a `restart`."""
    status = s.status[0]
    for k in s.changed[: status.changed]:
        if s.variables[k].slot >= 0:
            free_slot(s.inverse, ROWS if k >= status.first_row else COLUMNS, s.variables[k].slot)
    for k in s.changed[: status.changed]:
        s.variables[k] = s.kept[k]
        if s.variables[k].slot >= 0:
            s.inverse.owners[ROWS if k >= status.first_row else COLUMNS, s.variables[k].slot] = k
    status.work += status.changed
    status.changed = status.suspects = 0
    status.cost = status.kept_cost
    return undo_changes(s.inverse)


@compiled
def restart(s: Simplex, lp: Lp) -> None:
    """Goes to the empty basis, with every parameter at 0."""
    status = s.status[0]
    empty(s.inverse)
    status.changed = status.suspects = 0
    status.cost = lp.constant
    status.work += len(s.variables)
    for k in range(len(s.variables)):
        s.variables[k] = lp.variables[k]
        to_check(s, k)
    for j in range(status.first_row):
        _follow_limits(s, j)
