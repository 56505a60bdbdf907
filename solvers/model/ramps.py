"""What ramps do to a unit's limits, and the rows that keep them in a program."""

import numpy as np

from gridclear.market.case import Floats, Ints
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.sketch import Sketch
from gridclear.solvers.model.tolerances import DUST_MW


def narrow_to_ramps(
    cells: Records, initial_mw: Floats, up: Floats, down: Floats, reach: Floats
) -> None:
    """Narrows the limits to what the ramps can reach, and keeps only ramps that can still bind.

    If some unit cannot reach its limits, they are left crossed where that first shows.
    """
    lo, hi = cells["lo"].copy(), cells["hi"].copy()
    lo[0], hi[0] = np.fmax(lo[0], initial_mw - down[0]), np.fmin(hi[0], initial_mw + up[0])
    for t in range(1, len(lo)):
        lo[t], hi[t] = np.maximum(lo[t], lo[t - 1] - down[t]), np.minimum(hi[t], hi[t - 1] + up[t])
    if (lo <= hi + DUST_MW).all():
        for t in range(len(lo) - 1, 0, -1):
            lo[t - 1] = np.maximum(lo[t - 1], lo[t] - up[t])
            hi[t - 1] = np.minimum(hi[t - 1], hi[t] + down[t])
        lo = np.minimum(lo, cells["hi"])
        hi = np.maximum(hi, lo)
    cells["lo"], cells["hi"] = lo, hi
    cells["up"][0] = cells["down"][0] = cells["reach"][0] = np.inf
    cells["top"][0] = np.fmin(cells["top"][0], initial_mw + reach[0])
    most_mw = np.minimum(cells["top"], hi + cells["reserve_limit"])
    cells["reach"][1:] = np.where(most_mw[1:] - lo[:-1] > reach[1:], reach[1:], np.inf)
    cells["up"][1:] = np.where(hi[1:] - lo[:-1] > up[1:], up[1:], np.inf)
    cells["down"][1:] = np.where(hi[:-1] - lo[1:] > down[1:], down[1:], np.inf)


def write_ramps(sketch: Sketch, units: slice | Ints) -> None:
    """A row for each step that can break a ramp, given the range of the sketch's pieces."""
    cells, flat = sketch.problem.cells[1:, units], sketch.cells_of(units)
    lo, hi = sketch.lo_mw[:, units], sketch.hi_mw[:, units]
    beyond_mw = np.maximum(hi[1:] - lo[:-1] - cells["up"], hi[:-1] - lo[1:] - cells["down"])
    binds = beyond_mw > np.where((hi > lo)[1:] | (hi > lo)[:-1], 0.0, DUST_MW)
    rows = sketch.add_rows(-cells["down"][binds], cells["up"][binds])
    sketch.ramp_cells = np.append(sketch.ramp_cells, flat[1:][binds])
    sketch.put_power(rows, flat[1:][binds], 1.0)
    sketch.put_power(rows, flat[:-1][binds], -1.0)
    if (cells["reach"] < np.inf).any():
        _write_lost_reserve(sketch, units)


def _write_lost_reserve(sketch: Sketch, units: slice | Ints) -> None:
    """A column for the headroom that is out of a ramp's reach: lost ≥ headroom + step − reach."""
    problem, flat = sketch.problem, sketch.cells_of(units)
    cells, needed = problem.cells[:, units], (problem.reserve_mw > 0)[:, None]
    most_mw = np.minimum(cells["top"], sketch.hi_mw[:, units] + cells["reserve_limit"])
    most_lost_mw = most_mw - np.roll(sketch.lo_mw[:, units], 1, axis=0) - cells["reach"]
    t, k = own = np.nonzero((cells["reach"] < np.inf) & needed & (most_lost_mw > 0))
    lost = sketch.add_columns(0.0, 0.0, most_lost_mw[own])
    sketch.put(problem.shared.layout.reserve(t), lost, -1.0)
    row_of, headroom_mw = np.full(flat.shape, -1), problem.headroom_mw(sketch.base_mw)[:, units]
    row_of[own] = rows = sketch.add_rows((headroom_mw - cells["reach"])[own], np.inf)
    sketch.put(rows, lost, 1.0)
    sketch.put_power(rows, [flat[own], flat[t - 1, k]], [[-1.0], [1.0]])
    place, piece = sketch.pieces_of(units)
    eating = sketch.eats_reserve[piece] & (row_of[place] >= 0)
    sketch.put(row_of[place][eating], piece[eating], 1.0)
