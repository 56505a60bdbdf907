"""The restricted master of column generation: the best convex combination of the paths so far.

A column is not a whole path. It is a *partial column*: a stretch in which one unit leaves a
reference path. Stretches that do not overlap combine freely, so a long horizon needs no more rounds
than a short one:

    minimise   Σ weight · change in cost
    such that  the changes in the totals make up the reference's shortfall in each shared row,
               and the weights of the columns that cover any one unit-period add up to at most 1.

The last are the convexity rows. A shortfall may also be bought at `hi` or sold at `lo`, which keeps
the duals in that box.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.lagrange.dual import DualFunction, DualPoint
from gridclear.solvers.lp.highs import HighsModel, cost_unit
from gridclear.solvers.lp.program import Matrix, Program, Solution, UnsolvedError
from gridclear.solvers.lp.refinement import solve_linear
from gridclear.solvers.model.shared import Totals
from gridclear.solvers.model.subproblem import COST, EMISSION, ON, POWER, RESERVE_MW, TABLES
from gridclear.solvers.run import Run

_LOSS = -1  # the table that follows those of the paths
_PRIMAL_SIMPLEX = 4
_MIN_GAIN = 2e-8  # above the tolerance within which the LP solver would ignore a column
# A pivot takes as long as this many pieces of a dynamic program, and one more for so many columns.
_WORK_PER_PIVOT = 500
_COLUMNS_PER_WORK = 3
# A solution keeps a row within so many MW, and this tolerance relative to the row's terms.
_KEPT_MW = 1e-6
_KEPT_RELATIVE = 1e-9


class MasterSolution(NamedTuple):
    """`value` is at least the dual function's at `duals`.

    It is `on_box` if it buys or sells a shortfall at a price that only the box has set.
    """

    duals: Floats
    value: float
    weights: Floats
    convexity_duals: Floats
    on_box: bool


def _beside(a: Matrix, b: Matrix) -> Matrix:
    """`sparse.hstack` without its checks, which take longer than a small case's whole round."""
    parts = np.append(a.data, b.data), np.append(a.indices, b.indices)
    starts = np.append(a.indptr, b.indptr[1:] + a.nnz)
    return sparse.csc_array((*parts, starts), (a.shape[0], a.shape[1] + b.shape[1]))


class RestrictedMaster:
    """Unit-periods are numbered unit by unit here, so that a column covers a range of them."""

    def __init__(self, dual: DualFunction, reference: DualPoint, run: Run) -> None:
        problem = self._problem = dual.problem
        self._dual = dual
        self._reference = reference.paths
        self._base = self._tables(dual, reference)
        self._at_base = dual.totals(reference.paths, dual.costly_losses(reference.duals))
        self._run = run
        none = np.zeros(0)
        empty = Program(none, none, none, sparse.csc_array((0, 0)), none, none)
        self._lp = HighsModel(empty, run, unit=cost_unit(problem.price_scale))
        self._lp.set_options(simplex_strategy=_PRIMAL_SIMPLEX)
        # For each column: the unit-periods that it covers, its changes of their power and state,
        # and its change in the totals.
        self._cover = self._power_changes = self._state_changes = sparse.csc_array(
            (problem.size, 0)
        )
        self._totals = sparse.csc_array((problem.shared.layout.size, 0))
        # Places in the LP: of the shared rows, of the convexity rows, and of the columns.
        self._shared_rows = self._convexity_rows = self._convexity_at = np.zeros(0, np.int64)
        self._bought = self._sold = self._columns = np.zeros(0, np.int64)
        self._costs = np.zeros(0)  # of the columns
        self.work = 0
        self.refines = False  # whether each solve is checked and refined, which is far slower
        self.changed_periods = np.ones(problem.shape[0], dtype=bool)  # by the last `add`

    @property
    def abandoned(self) -> bool:
        """Whether a solve was interrupted, after which only past solutions can be read."""
        return self._lp.abandoned

    @staticmethod
    def _tables(dual: DualFunction, point: DualPoint) -> Floats:
        """The tables of the paths, and after them the separable loss that they were priced with."""
        loss_mw = dual.loss_mw(point.mw, dual.costly_losses(point.duals))
        return np.array([table.T.ravel() for table in (*point.paths, loss_mw)])

    def _add_rows(self, entries: Matrix | sparse.csr_array, lo: float, hi: float) -> Ints:
        """Rows with the given entries for the columns."""
        a = sparse.csr_array(entries)
        none = np.zeros(entries.shape[0])
        placed = a.data, self._columns[a.indices], a.indptr
        rows = sparse.csr_array(placed, (len(none), self._lp.shape[1]))
        return self._lp.add_rows(rows, none + lo, none + hi)

    def _follow_shared_rows(self) -> None:
        shared = self._problem.shared
        if len(self._shared_rows) < len(shared):
            rows = self._add_rows(shared.matrix[len(self._shared_rows) :] @ self._totals, 0.0, 0.0)
            none = np.zeros(len(rows))
            places = rows, np.arange(len(rows))
            eye = sparse.csc_array((none + 1, places), (self._lp.shape[0], len(rows)))
            bought, sold = (self._lp.add_columns(none, none, none + np.inf, a) for a in (eye, -eye))
            self._shared_rows = np.append(self._shared_rows, rows)
            self._bought, self._sold = np.append(self._bought, bought), np.append(self._sold, sold)

    def solve(self, lo: Floats, hi: Floats, perturbation: Floats) -> MasterSolution:
        """With the duals kept from `lo` to `hi`, and each row's demand less `perturbation`."""
        self._follow_shared_rows()
        self._perturbation = perturbation
        shared = self._problem.shared
        demands = shared.shortfall(self._at_base) - perturbation
        self._lp.set_row_bounds(self._shared_rows, demands, demands)
        count = len(self._shared_rows)
        self._lp.set_costs(np.append(self._bought, self._sold), np.append(hi, -lo))
        found, objective = self._solved()
        value = float(self._reference[COST].sum()) + objective
        duals = np.clip(found.duals[self._shared_rows], lo, hi)
        bought = (found.z[self._bought] > 0) & (hi < shared.violation_price[:count])
        sold = (found.z[self._sold] > 0) & (lo > shared.lowest_dual[:count])
        weights = found.z[self._columns]
        convexity_duals = found.duals[self._convexity_rows]
        return MasterSolution(duals, value, weights, convexity_duals, bool((bought | sold).any()))

    def _solved(self) -> tuple[Solution, float]:
        """With its objective. Where a warm start fails, the exact path's method takes over."""
        lp = self._lp
        solution = None
        with suppress(UnsolvedError):
            solution = lp.solve()
        info = lp.highs.getInfo()
        pivots = max(info.simplex_iteration_count, 0)
        self.work += pivots * (_WORK_PER_PIVOT + lp.shape[1] // _COLUMNS_PER_WORK)
        if solution is not None and not self.refines:
            return solution, info.objective_function_value * lp.unit
        program = lp.program()
        if solution is None:
            lp.highs.clearSolver()
        if (solution := solve_linear(program, self._run)) is None:
            raise UnsolvedError("the master program has no solution")
        return solution, float(program.cost @ solution.z)

    def violations(self, solution: MasterSolution) -> Floats:
        """By how much the latest solution violates each hard row; 0 within rounding."""
        shared = self._problem.shared
        count = len(solution.duals)
        shortfall = self._shortfall(solution)
        short = np.where(shared.violation_price[:count] < np.inf, 0.0, shortfall.clip(0.0))
        violations = np.where(shared.equality[:count], np.abs(shortfall), short)
        sizes = np.abs(self._at_base.flat()) + np.abs(self.totals(solution).flat())
        terms = abs(shared.matrix[:count]) @ sizes
        return np.where(violations > _KEPT_MW + _KEPT_RELATIVE * terms, violations, 0.0)

    def _shortfall(self, solution: MasterSolution) -> Floats:
        shortfall = self._problem.shared.shortfall(self.totals(solution))
        return np.asarray(shortfall[: len(solution.duals)] - self._perturbation)

    def upper_bound(self, solution: MasterSolution) -> float:
        """On the dual function, by weak duality; infinite unless the solution keeps every row.

        It is worked out from the weights alone, whatever the LP solver said of them. The
        perturbation and the rounding in the rows are valued at the solution's duals.
        """
        weights = solution.weights
        count = len(solution.duals)
        covered = np.asarray(self._cover[:, : len(weights)] @ weights)
        weight_error = max(-weights.min(initial=0.0), covered.max(initial=0.0) - 1)
        if weight_error > _KEPT_MW or self.violations(solution).any():
            return np.inf
        shared = self._problem.shared
        shortfall = self._shortfall(solution)
        soft = shared.violation_price[:count] < np.inf
        shortfall = np.where(shared.equality[:count], shortfall, shortfall.clip(0.0))
        paid = np.where(soft, shared.violation_price[:count], solution.duals) @ shortfall
        cost = self._reference[COST].sum() + self._costs[: len(weights)] @ weights
        return float(cost + paid + self._perturbation @ solution.duals)

    def combined(self, solution: MasterSolution, table: int) -> Floats:
        """The solution's POWER or ON. It keeps all ramps, but some units are fractional."""
        changes = self._power_changes if table == POWER else self._state_changes
        moved = np.asarray(changes[:, : len(solution.weights)] @ solution.weights)
        return np.asarray(self._reference[table] + moved.reshape(-1, self._problem.shape[0]).T)

    def totals(self, solution: MasterSolution) -> Totals:
        changed = self._totals[:, : len(solution.weights)] @ solution.weights
        return self._problem.shared.layout.split(self._at_base.flat() + changed)

    def add(self, point: DualPoint, solution: MasterSolution, tolerance: float) -> int:
        """Adds the stretches of paths that would improve the solution, and counts them."""
        problem = self._problem
        prices = self._problem.shared.prices(solution.duals)
        change = self._tables(self._dual, point) - self._base
        splices = np.empty(problem.shape, dtype=bool)
        for kind in problem.kinds:
            splices[:, kind.units] = kind.splice_points(problem, self._reference, point.paths)
        begins = splices.T.ravel()
        stretch = begins.cumsum() - 1
        period = np.arange(len(begins)) % problem.shape[0]
        reduced = change[COST] - change[POWER] * (problem.injection @ prices.power.T).ravel()
        for table, price in (
            (_LOSS, prices.loss),
            (RESERVE_MW, prices.reserve),
            (EMISSION, prices.emission),
        ):
            reduced -= change[table] * price[period]
        if problem.products:
            award_prices = problem.products.prices(prices).swapaxes(1, 2).reshape(-1, len(reduced))
            reduced -= (change[TABLES:_LOSS] * award_prices).sum(axis=0)
        reduced[self._convexity_at] -= solution.convexity_duals
        gains = np.bincount(stretch, reduced)
        least = max(tolerance / max((gains < 0).sum(), 1), _MIN_GAIN * self._lp.unit)
        useful = (gains < -least) & (np.bincount(stretch, change.any(axis=0)) > 0)
        self.changed_periods = np.bincount(period, useful[stretch] & (change[POWER] != 0)) > 0
        self._add_stretches(change, begins, useful)
        return int(useful.sum())

    def _add_stretches(self, change: Floats, begins: Flags, chosen: Flags) -> None:
        stretch = begins.cumsum() - 1
        unit_period = np.flatnonzero(chosen[stretch])
        if len(unit_period):
            self._add_columns(
                unit_period, (chosen.cumsum() - 1)[stretch[unit_period]], change[:, unit_period]
            )
            # Stretches that overlap do so where one of them begins.
            fresh = np.setdiff1d(
                unit_period[begins[unit_period]], self._convexity_at, assume_unique=True
            )
            if len(fresh):
                rows = self._add_rows(self._cover[fresh], -np.inf, 1.0)
                self._convexity_rows = np.append(self._convexity_rows, rows)
                self._convexity_at = np.append(self._convexity_at, fresh)

    def _add_columns(self, unit_period: Ints, column: Ints, change: Floats) -> None:
        problem = self._problem
        layout = self._problem.shared.layout
        count = int(column[-1]) + 1
        unit, t = np.divmod(unit_period, problem.shape[0])
        injected = problem.injection[unit].tocoo()
        own, bus = injected.coords
        rows = [layout.power(t[own], bus), layout.loss(t), layout.reserve(t), layout.emission(t)]
        entries = [injected.data * change[POWER, own], *change[[_LOSS, RESERVE_MW, EMISSION]]]
        columns = [column[own], column, column, column]
        if problem.products:
            product, held = np.nonzero(change[TABLES:_LOSS])
            k, requirement = problem.products.requirements_of(product, unit[held])
            rows.append(layout.awards(t[held[k]], requirement))
            entries.append(change[TABLES + product[k], held[k]])
            columns.append(column[held[k]])
        places = np.concatenate(rows), np.concatenate(columns)
        totals = sparse.csc_array((np.concatenate(entries), places), (layout.size, count))
        totals.eliminate_zeros()
        cover, power_changes, state_changes = (
            sparse.csc_array((values, (unit_period, column)), (problem.size, count))
            for values in (np.ones(len(unit_period)), change[POWER], change[ON])
        )
        state_changes.eliminate_zeros()
        shared = problem.shared.matrix[: len(self._shared_rows)] @ totals
        a = sparse.vstack([shared, cover[self._convexity_at]], format="csc")
        a.indices = np.append(self._shared_rows, self._convexity_rows)[a.indices].astype(
            a.indices.dtype
        )
        none = np.zeros(count)
        costs = np.bincount(column, change[COST]).astype(float)
        places_now = self._lp.add_columns(costs, none, none + np.inf, a)
        self._costs = np.append(self._costs, costs)
        self._columns = np.append(self._columns, places_now)
        self._cover = _beside(self._cover, cover)
        self._power_changes = _beside(self._power_changes, power_changes)
        self._state_changes = _beside(self._state_changes, state_changes)
        self._totals = _beside(self._totals, totals)
