"""The dual simplex method, with the bound-flipping ratio test.

Every basis on its way gives a lower bound on the cost. So a change that is too dear is known as
such after a few pivots, long before the program is solved.

Source for the ratio test: HiGHS's `HDualRow.h`.
"""

import math

from gridclear.solvers.model.segments import Records
from gridclear.solvers.run.jit import compiled, inlined
from gridclear.solvers.simplex.inverse import (
    COLUMNS,
    ROWS,
    add_line,
    free_slot,
    get,
    has_blocks_for,
    put,
    take_slot,
)
from gridclear.solvers.simplex.sparse_vector import add_at, clear
from gridclear.solvers.simplex.state import (
    Simplex,
    move_column,
    reduced_cost,
    to_change,
    to_check,
)

_FEASIBLE = 1e-6  # a smaller violation is none
_ROUNDING = 1e-10
_MIN_PIVOT = 1e-6
_PIVOT_WORK = 50  # besides the entries that it visits


@inlined
def _hold_active_rows(s: Simplex) -> None:
    """Moves the basic columns so that every active row is back at its bound."""
    status = s.status[0]
    steps = s.by_column_slot
    length = 0
    for k in s.suspects[: status.suspects]:
        row = s.variables[k]
        if k >= status.first_row and row.slot >= 0 and abs(row.held - row.value) > _ROUNDING:
            length = add_line(s.inverse, ROWS, row.slot, row.held - row.value, steps, length)
    for place in range(length):
        slot = steps[place].place
        if abs(steps[slot].value) > _ROUNDING:
            j = s.inverse.owners[COLUMNS, slot]
            move_column(s, j, s.variables[j].value + steps[slot].value)
    clear(steps, length)


@inlined
def _most_violated(s: Simplex) -> int:
    """-1 if there is none. Those within their bounds are suspects no longer."""
    status = s.status[0]
    worst = -1
    most = 0.0
    left = 0
    for k in s.suspects[: status.suspects]:
        variable = s.variables[k]
        violation = max(variable.lo - variable.value, variable.value - variable.hi)
        variable.suspect = violation > _FEASIBLE
        if variable.suspect:
            s.suspects[left] = k
            left += 1
            if violation > most:
                worst = k
                most = violation
    status.work += status.suspects
    status.suspects = left
    return worst


@inlined
def _slopes(s: Simplex, leaving: int) -> tuple[int, int]:
    """How the leaving variable follows each active row, and each nonbasic column that can move.

    They go to `by_row_slot` and `by_column`, whose lengths it returns.
    """
    status = s.status[0]
    own = s.variables[leaving]
    rows = columns = 0
    if leaving < status.first_row:
        rows = add_line(s.inverse, COLUMNS, own.slot, 1.0, s.by_row_slot, rows)
    else:
        status.work += own.end - own.first
        for e in range(own.first, own.end):
            entry = s.entries[e]
            column = s.variables[entry.variable]
            if column.slot >= 0:
                rows = add_line(s.inverse, COLUMNS, column.slot, entry.value, s.by_row_slot, rows)
            elif column.lo < column.hi:
                columns = add_at(s.by_column, columns, entry.variable, entry.value)
    for place in range(rows):
        slot = s.by_row_slot[place].place
        slope = s.by_row_slot[slot].value
        if abs(slope) > _ROUNDING:
            row = s.variables[s.inverse.owners[ROWS, slot]]
            status.work += row.end - row.first
            for e in range(row.first, row.end):
                entry = s.entries[e]
                column = s.variables[entry.variable]
                if column.slot < 0 and column.lo < column.hi:
                    columns = add_at(s.by_column, columns, entry.variable, -slope * entry.value)
    return rows, columns


@inlined
def _sift_down(heap: Records, length: int, place: int) -> None:
    step, variable = heap[place].step, heap[place].variable
    while 2 * place + 1 < length:
        child = 2 * place + 1
        child += child + 1 < length and heap[child + 1].step < heap[child].step
        if heap[child].step >= step:
            break
        heap[place] = heap[child]
        place = child
    heap[place].step, heap[place].variable = step, variable


@inlined
def _list_candidates(s: Simplex, sign: float, rows: int, columns: int) -> int:
    """A heap of the variables that can mend the violation, by the dual step at which each would."""
    heap = s.candidates
    count = 0
    for place in range(columns):
        j = s.by_column[place].place
        column = s.variables[j]
        slope = sign * s.by_column[j].value
        if slope > _MIN_PIVOT if column.value == column.lo else slope < -_MIN_PIVOT:
            heap[count].step = max(reduced_cost(s, j) / slope, 0.0)
            heap[count].variable = j
            count += 1
            s.status[0].work += column.end - column.first
    for place in range(rows):
        slot = s.by_row_slot[place].place
        row = s.variables[s.inverse.owners[ROWS, slot]]
        slope = sign * s.by_row_slot[slot].value
        if row.lo < row.hi and (slope > _MIN_PIVOT if row.held == row.lo else slope < -_MIN_PIVOT):
            heap[count].step = max(row.price / slope, 0.0)
            heap[count].variable = s.inverse.owners[ROWS, slot]
            count += 1
    for place in range(count // 2 - 1, -1, -1):
        _sift_down(heap, count, place)
    return count


@inlined
def _ratio_test(s: Simplex, count: int, violation: float, cutoff: float) -> tuple[int, float]:
    """The entering variable and the dual step; -1 if the cost passes the cutoff on the way.

    Columns that cannot mend the violation by themselves are flipped to their other bound.
    """
    heap = s.candidates
    cost = s.status[0].cost
    step = 0.0
    for length in range(count - 1, -1, -1):
        entering = heap[0].variable
        cost += violation * (heap[0].step - step)
        step = heap[0].step
        if cost > cutoff:
            break
        if entering >= s.status[0].first_row:
            return entering, step
        column = s.variables[entering]
        violation -= abs(s.by_column[entering].value) * (column.hi - column.lo)
        if violation <= _FEASIBLE:
            return entering, step
        move_column(s, entering, column.hi if column.value == column.lo else column.lo)
        heap[0] = heap[length]
        _sift_down(heap, length, 0)
    return -1, step


@inlined
def _exchange(s: Simplex, leaving: int, entering: int, rows: int) -> bool:
    """Updates the inverse by a matrix of rank one. False if it has no room."""
    status = s.status[0]
    inverse = s.inverse
    steps, slopes = s.by_column_slot, s.by_row_slot
    out, into = to_change(s, leaving), to_change(s, entering)
    columns = 0
    gone_column = gone_row = -1
    if entering < status.first_row:
        pivot = s.by_column[entering].value
        for e in range(into.first, into.end):
            entry = s.entries[e]
            slot = s.variables[entry.variable].slot
            if slot >= 0:
                columns = add_line(inverse, ROWS, slot, -entry.value, steps, columns)
        into.slot = take_slot(inverse, COLUMNS, entering)
        has_room = into.slot >= 0
        columns = add_at(steps, columns, max(into.slot, 0), 1.0)
    else:
        gone_row = into.slot
        pivot = slopes[gone_row].value
        columns = add_line(inverse, ROWS, gone_row, 1.0, steps, columns)
        has_room = True
    if leaving < status.first_row:
        gone_column = out.slot
    else:
        out.slot = take_slot(inverse, ROWS, leaving)
        has_room &= out.slot >= 0
        rows = add_at(slopes, rows, max(out.slot, 0), -1.0)
    has_room &= has_blocks_for(inverse, columns, rows)
    for a in range(columns if has_room else 0):
        i = steps[a].place
        factor = steps[i].value / pivot
        for b in range(rows):
            r = slopes[b].place
            stays = i != gone_column and r != gone_row
            put(inverse, i, r, get(inverse, i, r) - factor * slopes[r].value if stays else 0.0)
    status.work += _PIVOT_WORK + 2 * columns * rows
    if gone_column >= 0:
        free_slot(inverse, COLUMNS, gone_column)
        out.slot = -1
    if gone_row >= 0:
        free_slot(inverse, ROWS, gone_row)
        into.slot = -1
        into.price = 0.0
    clear(steps, columns)
    clear(slopes, rows)
    return bool(has_room)


@compiled
def solve(s: Simplex, cutoff: float, max_work: int) -> float:
    """The least cost. It is infinite if that is above the cutoff, or is not found within the work.

    After an infinite answer, the simplex needs an `undo` or a `restart`.
    """
    status = s.status[0]
    stop = status.work + max_work
    while True:
        _hold_active_rows(s)
        if status.cost > cutoff or status.work > stop:
            return math.inf
        leaving = _most_violated(s)
        if leaving < 0:
            return float(status.cost)
        own = s.variables[leaving]
        if leaving >= status.first_limit or (leaving >= status.first_row and own.slot >= 0):
            return math.inf  # the parameters leave a column no room, or rounding has built up
        sign = 1.0 if own.value < own.lo else -1.0
        bound = own.lo if sign > 0 else own.hi
        rows, columns = _slopes(s, leaving)
        count = _list_candidates(s, sign, rows, columns)
        entering, step = _ratio_test(s, count, abs(bound - own.value), cutoff)
        if entering < 0:
            clear(s.by_row_slot, rows)
            clear(s.by_column, columns)
            return math.inf
        for place in range(rows):
            slot = s.by_row_slot[place].place
            row = to_change(s, s.inverse.owners[ROWS, slot])
            row.price -= sign * step * s.by_row_slot[slot].value
        has_room = _exchange(s, leaving, entering, rows)
        clear(s.by_column, columns)
        if not has_room:
            return math.inf
        if leaving < status.first_row:
            move_column(s, leaving, bound)
        else:
            to_check(s, leaving).held = bound
            own.price = sign * step
