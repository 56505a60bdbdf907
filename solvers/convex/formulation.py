"""Writes the market as a program with one column for each piece.

Rows come in one order everywhere: a balance and a reserve row for each period, the emission cap,
then the ramps that can bind. The duals of the first three kinds are the *multipliers*.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridclear.market.case import Floats, Ints
from gridclear.solvers.convex.pieces import Pieces
from gridclear.solvers.convex.program import Matrix, Program
from gridclear.solvers.curves import cost_at, emission_at
from gridclear.solvers.problem import DUST_MW, Problem

# Beyond this many entries the loss Hessian is cut down to its diagonal.
_DENSE_LOSS_ENTRIES = 100_000


@dataclass(frozen=True, eq=False)
class Formulation:
    """Column z moves its cell up from the low end of its piece."""

    program: Program
    pieces: Pieces
    base_mw: Floats  # the schedule with every column at 0
    start: Floats  # the columns at the schedule that the program was written around
    exact: bool  # whether the program holds everywhere, not only near that schedule

    def schedule(self, z: Floats) -> Floats:
        cell, s = self.pieces
        mw = self.base_mw.ravel() + np.bincount(cell, z[: len(cell)], self.base_mw.size)
        mw = mw.round(11)  # so that a unit that should be at 0 emits nothing under a cap of 0
        # A sum can overshoot a fuel border by a rounding error, and land on the dearer fuel.
        over = np.flatnonzero((mw[cell] > s["hi"]) & (np.diff(cell, append=-1) != 0))
        mw[cell[over]] = s["hi"][over]
        return np.asarray(mw.reshape(self.base_mw.shape))


def formulate(
    problem: Problem, pieces: Pieces, mw: Floats, duals: Floats | None = None
) -> Formulation:
    """The second-order model around `mw`, which also fixes the cells that have no piece.

    Concave costs are replaced by their tangents, which lie above them. `duals` add the curvature
    of the losses and the cap.
    """
    periods, units = problem.shape
    cell, s = pieces
    lo, hi = np.ascontiguousarray(s["lo"]), np.ascontiguousarray(s["hi"])
    first, period = np.diff(cell, prepend=-1) != 0, cell // units
    base_mw = mw.copy()
    base_mw.ravel()[cell[first]] = lo[first]
    p = np.clip(mw.ravel()[cell], lo, hi)
    start, middle = p - lo, (lo + hi) / 2
    _, slope, curvature = cost_at(s, p, problem.emission_price, middle)

    gradient = problem.loss_gradient(mw)
    factor = problem.share - 2 * gradient
    entries = [(period, np.arange(len(cell)), factor.ravel()[cell])]
    balance = problem.demand_mw - (gradient * mw + factor * base_mw).sum(axis=1)

    reserve = np.full(periods, -np.inf)
    if problem.reserve_mw.any():
        held_mw = problem.held_reserve_mw(base_mw).sum(axis=1)
        reserve = np.where(problem.reserve_mw > 0, problem.reserve_mw - held_mw, -np.inf)
        bend_mw = (problem.cells["top"] - problem.cells["reserve_limit"]).ravel()[cell]
        eats = np.flatnonzero((middle > bend_mw) & (problem.reserve_mw > 0)[period])
        entries.append((periods + period[eats], eats, -np.ones(len(eats))))

    cap = -np.inf
    if problem.capped:
        emitted = emission_at(s, p)
        outside = problem.rates(mw)[1].ravel()
        outside[cell] = 0.0
        at_base = emission_at(s[first], lo[first]).value.sum() + outside.sum()
        bulge = emitted.value - emission_at(s, lo).value - emitted.slope * start
        cap = at_base + bulge.sum() - problem.emission_cap
        entries.append((np.full(len(cell), 2 * periods), np.arange(len(cell)), -emitted.slope))
        if duals is not None:
            curvature = curvature + duals[2 * periods] * emitted.curvature

    ramp_cells, ramp_lo, ramp_hi = _ramp_rows(problem, base_mw, cell, hi - lo)
    ramp_row = np.full(base_mw.size + units, -1)
    ramp_row[ramp_cells] = 2 * periods + 1 + np.arange(len(ramp_cells))
    for shift, sign in ((0, 1.0), (units, -1.0)):
        linked = np.flatnonzero(ramp_row[cell + shift] >= 0)
        entries.append((ramp_row[cell[linked] + shift], linked, np.full(len(linked), sign)))

    hessian = None
    if duals is not None and len(problem.lossy):
        hessian = _lossy_hessian(problem, cell, curvature, duals[:periods])
    elif (curvature > 0).any():
        hessian = sparse.diags_array(np.maximum(curvature, 0.0), format="csc")
    if hessian is not None:
        slope = slope - hessian @ start
    row, column, value = (np.concatenate(part) for part in zip(*entries, strict=True))
    shape = (2 * periods + 1 + len(ramp_cells), len(cell))
    program = Program(
        cost=slope,
        lo=np.zeros(len(cell)),
        hi=hi - lo,
        matrix=sparse.csc_array((value, (row, column)), shape=shape),
        row_lo=np.concatenate([balance, reserve, [cap], ramp_lo]),
        row_hi=np.concatenate([balance, np.full(periods + 1, np.inf), ramp_hi]),
        hessian=hessian,
    )
    curved_cap = problem.capped and s["e2"].any()
    inexact = curved_cap or s["e_scale"].any() or s["ripple"].any() or (curvature < 0).any()
    return Formulation(program, pieces, base_mw, start, not (inexact or len(problem.lossy)))


def _ramp_rows(
    problem: Problem, base_mw: Floats, cell: Ints, width_mw: Floats
) -> tuple[Ints, Floats, Floats]:
    room = np.bincount(cell, width_mw, base_mw.size).reshape(base_mw.shape)
    step = np.diff(base_mw, axis=0)
    lo, hi = -problem.cells["down"][1:] - step, problem.cells["up"][1:] - step
    movable = room[1:] + room[:-1] > 0
    broken = (hi < -DUST_MW) | (lo > DUST_MW)
    binds = (((room[1:] > hi) | (-room[:-1] < lo)) & movable) | broken
    return np.flatnonzero(binds) + base_mw.shape[1], lo[binds], hi[binds]


def _lossy_hessian(problem: Problem, cell: Ints, curvature: Floats, prices: Floats) -> Matrix:
    """The curvature of costs and losses together, raised where it is negative."""
    (periods, units), size = problem.shape, len(problem.lossy)
    position = np.full(units, -1)
    position[problem.lossy] = np.arange(size)
    row, period = position[cell % units], cell // units
    weight, columns = 2 * np.maximum(prices, 0.0), np.flatnonzero(row >= 0)
    dense = len(columns) ** 2 / periods <= _DENSE_LOSS_ENTRIES
    own = problem.loss_diagonals.under[problem.lossy] if dense else np.diag(problem.b)
    curvature = np.maximum(curvature + weight[period] * own[row] * (row >= 0), 0.0)
    hessian = sparse.diags_array(curvature, format="csc")
    if not dense:
        return hessian
    spread = sparse.csr_array(
        (np.ones(len(columns)), (period[columns] * size + row[columns], columns)),
        shape=(periods * size, len(cell)),
    )
    blocks = sparse.kron(sparse.diags_array(weight), problem.b - np.diag(own), format="csr")
    return sparse.csc_array(hessian + spread.T @ blocks @ spread)
