"""The master program of column generation: the best mix of the paths seen so far.

A column is not a whole path but an *excursion* from one reference path. Excursions that do not
overlap combine freely, so a long horizon needs no more rounds than a short one:

    minimise   Σ weight · change in cost
    such that  the changes in the totals make up the reference's shortfall in each shared row,
               and the weights of the excursions that cover any one cell add up to at most 1.

A shortfall may also be bought at `hi` or sold at `lo`, which keeps the duals in that box.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.model.paths import COST, EMISSION, HELD, ON, POWER, TABLES
from gridclear.solvers.model.run import Run
from gridclear.solvers.model.shared import Totals
from gridclear.solvers.programs.highs import Simplex, cost_unit
from gridclear.solvers.programs.program import Matrix, Program, UnsolvedError
from gridclear.solvers.proof.dual import Dual, Response

_PRIMAL_SIMPLEX = 4
_LEAST_GAIN = 2e-8  # above the tolerance within which the LP solver would ignore a column
# A pivot takes as long as this many pieces of a dynamic program, and one more for so many columns.
_WORK_A_PIVOT, _COLUMNS_A_WORK = 500, 3


class Mix(NamedTuple):
    """A solved master. `value` is at least the dual function's at `duals`."""

    duals: Floats
    value: float
    weights: Floats
    cover_duals: Floats


def _beside(a: Matrix, b: Matrix) -> Matrix:
    """`sparse.hstack` without its checks, which take longer than a small case's whole round."""
    parts = np.append(a.data, b.data), np.append(a.indices, b.indices)
    starts = np.append(a.indptr, b.indptr[1:] + a.nnz)
    return sparse.csc_array((*parts, starts), (a.shape[0], a.shape[1] + b.shape[1]))


class Master:
    """Cells are numbered unit by unit here, so that an excursion is a run of them."""

    def __init__(self, dual: Dual, reference: Response, costly: Flags, run: Run) -> None:
        problem = self._problem = dual.problem
        self._dual, self._reference, self._costly = dual, reference.paths, costly
        self._base, self._at_base = self._tables(reference), dual.totals(reference.paths, costly)
        none = np.zeros(0)
        empty = Program(none, none, none, sparse.csc_array((0, 0)), none, none)
        self._lp = Simplex(empty, run, unit=cost_unit(problem.price_scale))
        self._lp.set_options(simplex_strategy=_PRIMAL_SIMPLEX)
        # For each excursion: the cells that it covers, its changes of their power and state, and
        # its change in the totals.
        self._cover = self._moves = self._switches = sparse.csc_array((problem.cells.size, 0))
        self._totals = sparse.csc_array((problem.shared.layout.size, 0))
        # Places in the LP: of the shared rows, of the rows of `_row_cells`, and of the columns.
        self._shared_rows = self._cover_rows = self._row_cells = np.zeros(0, np.int64)
        self._bought = self._sold = self._excursions = np.zeros(0, np.int64)
        self.work = 0
        self.doubted = np.ones(problem.shape[0], dtype=bool)  # periods that the last `add` changed

    def _tables(self, response: Response) -> Floats:
        """The tables of the paths, and the loss after them."""
        loss_mw = self._dual.loss_mw(response.mw, self._costly)
        return np.array([table.T.ravel() for table in (*response.paths, loss_mw)])

    def _add_rows(self, entries: Matrix | sparse.csr_array, lo: float, hi: float) -> Ints:
        """Rows with the given entries for the excursions."""
        a, none = sparse.csr_array(entries), np.zeros(entries.shape[0])
        placed = a.data, self._excursions[a.indices], a.indptr
        rows = sparse.csr_array(placed, (len(none), self._lp.shape[1]))
        return self._lp.add_rows(rows, none + lo, none + hi)

    def _follow_shared_rows(self) -> None:
        shared = self._problem.shared
        if len(self._shared_rows) < len(shared):
            rows = self._add_rows(shared.matrix[len(self._shared_rows) :] @ self._totals, 0.0, 0.0)
            none, places = np.zeros(len(rows)), (rows, np.arange(len(rows)))
            eye = sparse.csc_array((none + 1, places), (self._lp.shape[0], len(rows)))
            bought, sold = (self._lp.add_columns(none, none, none + np.inf, a) for a in (eye, -eye))
            self._shared_rows = np.append(self._shared_rows, rows)
            self._bought, self._sold = np.append(self._bought, bought), np.append(self._sold, sold)

    def solve(self, lo: Floats, hi: Floats, eased: Floats) -> Mix:
        """With the duals kept from `lo` to `hi`, and each row's demand less `eased`."""
        self._follow_shared_rows()
        self._box = lo, hi
        demands, lp = self._problem.shared.shortfall(self._at_base) - eased, self._lp
        lp.set_row_bounds(self._shared_rows, demands, demands)
        return self.solve_again()

    def solve_again(self, wider: float = 0.0) -> Mix:
        """In the last box, or one wider by so much."""
        lp, shared, count = self._lp, self._problem.shared, len(self._shared_rows)
        lo = np.maximum(self._box[0] - wider, shared.lowest_dual[:count])
        hi = np.minimum(self._box[1] + wider, shared.miss_price[:count])
        lp.set_costs(np.append(self._bought, self._sold), np.append(hi, -lo))
        solution = lp.solve()
        if solution is None:
            raise UnsolvedError("the master program has no solution")
        info = lp.highs.getInfo()
        self.work += info.simplex_iteration_count * (_WORK_A_PIVOT + lp.shape[1] // _COLUMNS_A_WORK)
        value = float(self._reference[COST].sum()) + info.objective_function_value * lp.unit
        duals = np.clip(solution.duals[self._shared_rows], lo, hi)
        return Mix(duals, value, solution.z[self._excursions], solution.duals[self._cover_rows])

    def mixed(self, mix: Mix, table: int) -> Floats:
        """The mix's POWER or ON. It keeps all ramps, but some units lie between their choices."""
        changes = self._moves if table == POWER else self._switches
        moved = np.asarray(changes[:, : len(mix.weights)] @ mix.weights)
        return np.asarray(self._reference[table] + moved.reshape(-1, self._problem.shape[0]).T)

    def totals(self, mix: Mix) -> Totals:
        changed = self._totals[:, : len(mix.weights)] @ mix.weights
        return self._problem.shared.layout.split(self._at_base.flat() + changed)

    def add(self, response: Response, mix: Mix, tolerance: float) -> int:
        """Adds the excursions of a response that would improve the mix, and counts them."""
        problem, prices = self._problem, self._problem.shared.prices(mix.duals)
        change = self._tables(response) - self._base
        joins = np.empty(problem.shape, dtype=bool)
        for kind in problem.kinds:
            joins[:, kind.units] = kind.rejoins(problem, self._reference, response.paths)
        begins = joins.T.ravel()
        run, period = begins.cumsum() - 1, np.arange(len(begins)) % problem.shape[0]
        reduced = change[COST] - change[POWER] * (problem.injection @ prices.power.T).ravel()
        for table, price in (
            (TABLES, prices.loss),
            (HELD, prices.reserve),
            (EMISSION, prices.emission),
        ):
            reduced -= change[table] * price[period]
        reduced[self._row_cells] -= mix.cover_duals
        gains = np.bincount(run, reduced)
        least = max(tolerance / max((gains < 0).sum(), 1), _LEAST_GAIN * self._lp.unit)
        useful = (gains < -least) & (np.bincount(run, change.any(axis=0)) > 0)
        self.doubted = np.bincount(period, useful[run] & (change[POWER] != 0)) > 0
        self._add_runs(change, begins, useful)
        return int(useful.sum())

    def _add_runs(self, change: Floats, begins: Flags, chosen: Flags) -> None:
        run = begins.cumsum() - 1
        cell = np.flatnonzero(chosen[run])
        if len(cell):
            self._add_excursions(cell, (chosen.cumsum() - 1)[run[cell]], change[:, cell])
            # Excursions that overlap do so where one of them begins.
            fresh = np.setdiff1d(cell[begins[cell]], self._row_cells, assume_unique=True)
            if len(fresh):
                rows = self._add_rows(self._cover[fresh], -np.inf, 1.0)
                self._cover_rows = np.append(self._cover_rows, rows)
                self._row_cells = np.append(self._row_cells, fresh)

    def patterns(self, mix: Mix, unit: int) -> tuple[Flags, Floats]:
        """One unit's patterns of on and off in the mix, and their weights."""
        periods, used = self._problem.shape[0], np.flatnonzero(mix.weights > 0)
        changes = self._switches[:, used][unit * periods : (unit + 1) * periods].toarray().T
        own = changes.any(axis=1)
        weights = np.append(mix.weights[used][own], 1 - mix.weights[used][own].sum())
        changes, which = np.unique(
            np.vstack([changes[own], np.zeros(periods)]), axis=0, return_inverse=True
        )
        return self._reference[ON, :, unit] + changes > 0, np.bincount(which, weights).astype(float)

    def hold(self, must: Flags, may: Flags) -> None:
        """From now on the mix keeps these states. Each unit must have a path here that does."""
        periods, on = self._problem.shape[0], self._reference[ON] > 0
        against = (~may * 1.0 - must).T.ravel()
        breaks = ((on & ~may) | (must & ~on)).sum(axis=0)  # of the reference, by unit
        unit = self._cover.indices[self._cover.indptr[:-1]] // periods
        barred = breaks[unit] + self._switches.T @ against > 0.5
        self._lp.set_bounds(self._excursions, 0.0 * barred, np.where(barred, 0.0, np.inf))
        # Where the reference itself breaks them, other paths must take all the weight.
        left = (breaks[self._row_cells // periods] > 0) & (self._row_cells % periods == 0)
        self._lp.set_row_bounds(self._cover_rows, np.where(left, 1.0, -np.inf), np.ones(len(left)))

    def _add_excursions(self, cell: Ints, column: Ints, change: Floats) -> None:
        problem, layout, count = self._problem, self._problem.shared.layout, int(column[-1]) + 1
        unit, t = np.divmod(cell, problem.shape[0])
        injected = problem.injection[unit].tocoo()
        own, bus = injected.coords
        rows = [layout.power(t[own], bus), layout.loss(t), layout.reserve(t), layout.emission(t)]
        entries = [injected.data * change[POWER, own], *change[[TABLES, HELD, EMISSION]]]
        places = np.concatenate(rows), np.concatenate([column[own], column, column, column])
        totals = sparse.csc_array((np.concatenate(entries), places), (layout.size, count))
        totals.eliminate_zeros()
        cover, moves, switches = (
            sparse.csc_array((values, (cell, column)), (problem.cells.size, count))
            for values in (np.ones(len(cell)), change[POWER], change[ON])
        )
        switches.eliminate_zeros()
        shared = problem.shared.matrix[: len(self._shared_rows)] @ totals
        a = sparse.vstack([shared, cover[self._row_cells]], format="csc")
        a.indices = np.append(self._shared_rows, self._cover_rows)[a.indices].astype(
            a.indices.dtype
        )
        none = np.zeros(count)
        places_now = self._lp.add_columns(
            np.bincount(column, change[COST]).astype(float), none, none + np.inf, a
        )
        self._excursions = np.append(self._excursions, places_now)
        self._cover, self._moves = _beside(self._cover, cover), _beside(self._moves, moves)
        self._switches = _beside(self._switches, switches)
        self._totals = _beside(self._totals, totals)
