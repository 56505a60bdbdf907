"""The master program of column generation: the best mix of the paths seen so far.

A column is not a whole path but an excursion from one reference path. Excursions that do not
overlap combine freely, so a long horizon needs no more rounds than a short one.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats
from gridclear.solvers.bound.dual import Dual, Response
from gridclear.solvers.convex.program import Program, Simplex, UnsolvedError
from gridclear.solvers.run import Run

_PRIMAL_SIMPLEX = 4
_LEAST_GAIN = 2e-8  # above the tolerance within which the LP solver would ignore a column


class Mix(NamedTuple):
    """A solved master. `value` is at least the dual function's at `duals`."""

    duals: Floats
    value: float
    weights: Floats
    cover_duals: Floats


class Master:
    """Cells are numbered unit by unit here, so that an excursion is a run of them."""

    def __init__(self, dual: Dual, reference: Response, positive: Flags, run: Run) -> None:
        self._dual, self._reference, self._positive = dual, reference, positive
        self._base = self._columns_of(reference)
        self._shortfall = dual.shortfall(reference, positive)
        size, cells, mw = len(self._shortfall), dual.problem.cells, reference.mw
        step = np.diff(mw, axis=0, prepend=mw[:1])
        # This near the reference, a cell keeps its ramp to any neighbour that is as near.
        self._free_mw = (
            (np.minimum(cells["up"] - step, cells["down"] + step).T / 2).clip(1e-8).ravel()
        )
        eye = sparse.eye_array(size, format="csc")
        slacks = sparse.hstack([eye, -eye], format="csc")
        zeros = np.zeros(2 * size)
        self._lp = Simplex(
            Program(zeros, zeros, zeros + np.inf, slacks, zeros[:size], zeros[:size]), run
        )
        self._lp.highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        self._cover = self._moves = sparse.csc_array((mw.size, 0))
        self._row_cells = np.zeros(0, dtype=np.int64)
        self.work = 0

    def _columns_of(self, response: Response) -> Floats:
        delivered = self._dual.delivered_mw(response.mw, self._positive)
        held = self._dual.problem.held_reserve_mw(response.mw)
        parts = (response.mw, response.cost, delivered, held, -response.emission)
        return np.array([part.T.ravel() for part in parts])

    def solve(self, lo: Floats, hi: Floats, eased: Floats) -> Mix:
        """With the duals kept from `lo` to `hi`, and each row's demand less `eased`."""
        size, demands = len(lo), self._shortfall - eased
        self._lp.set_costs(np.append(hi, -lo))
        self._lp.highs.changeRowsBounds(size, np.arange(size, dtype=np.int32), demands, demands)
        solution = self._lp.solve()
        if solution is None:
            raise UnsolvedError("the master program has no solution")
        info = self._lp.highs.getInfo()
        self.work += info.simplex_iteration_count * (500 + self._lp.highs.getNumCol() // 3)
        value = float(self._reference.cost.sum()) + info.objective_function_value
        duals = np.clip(solution.duals[:size], lo, hi)
        return Mix(duals, value, solution.z[2 * size :], solution.duals[size:])

    def schedule(self, mix: Mix) -> Floats:
        """The mixed schedule. It keeps all ramps, but some units lie between their choices."""
        moved = np.asarray(self._moves[:, : len(mix.weights)] @ mix.weights)
        return np.asarray(self._reference.mw + moved.reshape(-1, len(self._reference.mw)).T)

    def add(self, response: Response, mix: Mix, tolerance: float) -> int:
        """Adds the excursions of a response that would improve the mix, and counts them."""
        periods, size = len(response.mw), len(mix.duals)
        change = self._columns_of(response) - self._base
        away_mw = np.abs(change[0])
        begins = (np.maximum(away_mw, np.roll(away_mw, 1)) <= self._free_mw) | (
            self._free_mw == np.inf
        )
        run, period = begins.cumsum() - 1, np.arange(len(begins)) % periods
        reduced = (
            change[1] - change[2] * mix.duals[period] - change[3] * mix.duals[periods + period]
        )
        reduced -= change[4] * mix.duals[-1]
        reduced[self._row_cells] -= mix.cover_duals
        gains = np.bincount(run, reduced)
        useful = (gains < -max(tolerance / max((gains < 0).sum(), 1), _LEAST_GAIN)) & (
            np.bincount(run, away_mw) > 0
        )
        cell = np.flatnonzero(useful[run])
        if not len(cell):
            return 0
        count, column = int(useful.sum()), (useful.cumsum() - 1)[run[cell]]
        row = np.concatenate([period[cell], periods + period[cell], np.full(len(cell), size - 1)])
        entries = change[2:, cell].ravel() * self._dual.priced[row]
        coupling = sparse.csc_array((entries, (row, np.tile(column, 3))), (size, count))
        cover, moves = (
            sparse.csc_array((values, (cell, column)), (len(run), count))
            for values in (np.ones(len(cell)), change[0, cell])
        )
        matrix = sparse.vstack([coupling, cover[self._row_cells]], format="csc")
        matrix.eliminate_zeros()
        costs = np.bincount(column, change[1, cell]).astype(float)
        self._lp.add_columns(costs, np.full(count, np.inf), matrix)
        self._cover = sparse.hstack([self._cover, cover], format="csc")
        self._moves = sparse.hstack([self._moves, moves], format="csc")
        # Excursions that overlap do so where one of them begins.
        fresh = np.setdiff1d(cell[begins[cell]], self._row_cells, assume_unique=True)
        rows = sparse.hstack([sparse.csc_array((len(fresh), 2 * size)), self._cover[fresh]])
        self._lp.add_rows(rows, np.full(len(fresh), -np.inf), np.ones(len(fresh)))
        self._row_cells = np.append(self._row_cells, fresh)
        return count
