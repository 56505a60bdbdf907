"""Writes the market as a program with one column for each piece.

Each kind of unit adds its own rows and columns. The shared constraints' rows come last, so that
they can grow; their duals are the *multipliers*.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.model.curves import cost_at, emission_at
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.segments import Pieces
from gridclear.solvers.model.shared import Totals
from gridclear.solvers.model.sketch import Sketch
from gridclear.solvers.programs.program import Matrix, Program, Solution

# Beyond this many entries the loss Hessian is cut down to its diagonal.
_DENSE_LOSS_ENTRIES = 100_000
_ONE_WAY_MW = 1e-9  # a store that goes no further the other way keeps its level
_NO_MW = 1e-13  # rounding, which would make a unit at 0 break a cap of 0


class Formulation:
    """The second-order model around `mw`, which also fixes the cells that have no piece.

    Concave costs are replaced by their tangents, which lie above them. `duals` add the curvature
    of the losses and the cap. Column z moves its cell's power through its piece.
    """

    discrete: ClassVar[bool] = False

    def __init__(
        self,
        problem: Problem,
        pieces: Pieces,
        mw: Floats,
        duals: Floats | None = None,
        *,
        miss_price: float = 0.0,
    ) -> None:
        """With a `miss_price` a bus may be short of power at that price, or over at twice it."""
        self.problem, self.pieces, self.sketch = (
            problem,
            pieces,
            Sketch(problem, pieces, mw, discrete=self.discrete, elastic=miss_price > 0),
        )
        cell, s = pieces
        p = np.clip(mw.ravel()[cell], s["lo"], s["hi"])
        self.start = p - self.sketch.origin_mw  # the pieces' columns at `mw`
        _, slope, curvature = cost_at(s, p, problem.emission_price, (s["lo"] + s["hi"]) / 2)
        self._write_own_rows()
        constants = _write_totals(self.sketch, mw, p)
        if miss_price:
            # Where either would do, a shortfall is the plainer account.
            buses = np.arange(problem.grid.load_mw.size)
            self.misses = self.sketch.add_columns(
                [[miss_price], [2 * miss_price]], 0 * buses, np.inf
            )
            self.sketch.put(buses, self.misses, [[1.0], [-1.0]])
        soft = np.flatnonzero(problem.shared.miss_price < np.inf)
        self.shortfalls = self.sketch.add_columns(problem.shared.miss_price[soft], 0.0, np.inf)

        curved_cap = problem.capped and s["e2"].any()
        inexact = curved_cap or s["e_scale"].any() or s["ripple"].any() or (curvature < 0).any()
        # Whether the program holds everywhere, not only near `mw`.
        self.exact = not (inexact or len(problem.lossy))
        prices = None if duals is None else problem.shared.prices(duals)
        matrix, at_zero = self.sketch.matrix()
        cost = np.concatenate([slope, *self.sketch.costs])
        hessian = _hessian(problem, pieces, p, curvature, prices, len(cost))
        if hessian is not None:
            cost -= hessian @ np.append(self.start, np.zeros(len(cost) - len(cell)))

        totals = self.sketch.totals
        self._totals = matrix[:totals] if problem.shared.grows else None
        self._totals_at_zero = at_zero[:totals] + constants
        self._own_bounds = np.hstack(self.sketch.row_bounds) - at_zero[totals:]
        self.first_shared = self._own_bounds.shape[1]
        self._soft = soft
        if len(soft):
            places = np.arange(len(soft)), self.shortfalls
            missing = sparse.csc_array((np.ones(len(soft)), places), (len(soft), len(cost)))
            matrix = sparse.vstack([matrix, missing], format="csc")
        lo, hi = np.hstack(self.sketch.column_bounds)
        self.program = Program(cost, lo, hi, matrix, lo[:0], hi[:0], hessian)
        self._write_shared_rows()

    def _write_own_rows(self) -> None:
        for kind in self.problem.kinds:
            kind.write_rows(self.sketch)

    def _write_shared_rows(self) -> None:
        shared, own, soft = self.problem.shared, self.first_shared, self._soft
        a, size = shared.matrix, shared.layout.size
        mixer = sparse.csr_array(
            (
                np.append(np.ones(own), a.data),
                np.append(size + np.arange(own), a.indices),
                np.append(np.arange(own), own + a.indptr),
            ),
            (own + len(shared), size + own + len(soft)),
        )
        if len(soft):
            places = own + soft, size + own + np.arange(len(soft))
            mixer = mixer + sparse.csr_array((np.ones(len(soft)), places), mixer.shape)
        demand = shared.demand - a @ self._totals_at_zero
        row_lo = np.append(self._own_bounds[0], demand)
        row_hi = np.append(self._own_bounds[1], np.where(shared.equality, demand, np.inf))
        program = replace(self.program, row_lo=row_lo, row_hi=row_hi, mixer=mixer)
        if not shared.grows:
            program = replace(program, matrix=mixer.tocsc() @ program.matrix, mixer=None)
        self.program = program

    def watch(self, z: Floats) -> bool:
        """Adds to `program` the shared rows that z breaks, and says if there were any."""
        shared = self.problem.shared
        if self._totals is None:
            return False
        shared.watch(shared.layout.split(self._totals_at_zero + self._totals @ z))
        if grown := self.first_shared + len(shared) > len(self.program.row_lo):
            self._write_shared_rows()
        return bool(grown)

    def multipliers(self, solution: Solution) -> Floats:
        return self.problem.shared.padded(solution.duals[self.first_shared :])

    def both_ways(self, z: Floats) -> Flags:
        """The pieces of the cells in which z lets a store charge and discharge at once."""
        cell, one_way = self.pieces.cell, self.problem.units["one_way"]
        if not one_way.any():
            return np.zeros(len(cell), dtype=bool)
        moves = np.where(one_way[cell % len(one_way)], z[: len(cell)], 0.0)
        up, down = (np.bincount(cell, way * moves > _ONE_WAY_MW) > 0 for way in (1, -1))
        return np.asarray((up & down)[cell])

    def schedule(self, z: Floats) -> Floats:
        mw = self.sketch.power_mw(z)
        mw[np.abs(mw) < _NO_MW] = 0.0
        # A sum can overshoot a border by a rounding error, and land on a far dearer piece.
        (cell, s), (lo, hi) = self.pieces, self.sketch.column_bounds[0]
        least, most = self.sketch.hi_mw.copy(), self.sketch.lo_mw.copy()
        np.minimum.at(least.ravel(), cell, np.where(z[: len(cell)] < hi, s["lo"], np.inf))
        np.maximum.at(most.ravel(), cell, np.where(z[: len(cell)] > lo, s["hi"], -np.inf))
        return np.clip(mw, least, most)


def _write_totals(sketch: Sketch, mw: Floats, p: Floats) -> Floats:
    """States the totals to first order around `mw`. Returns the terms that are constant."""
    problem, (cell, s), origin = sketch.problem, sketch.pieces, sketch.origin_mw
    layout, (periods, units) = problem.shared.layout, problem.shape
    t, cells = np.arange(periods)[:, None], sketch.cells_of(slice(None))
    constants = Totals(np.zeros((periods, layout.buses)), *np.zeros((3, periods)))
    unit, bus = problem.injection.tocoo().coords
    sketch.put_power(layout.power(t, bus), cells[:, unit], problem.injection.data)

    switched = sketch.switches >= 0
    losing = np.union1d(problem.lossy, np.flatnonzero(problem.units["b0"]))
    if len(losing):
        gradient = problem.loss_gradient(mw)
        marginal = problem.units["b0"] + 2 * gradient
        sketch.put_power(layout.loss(t), cells[:, losing], marginal[:, losing])
        constants.loss[:] = -(gradient * mw).sum(axis=1)
    if problem.reserve_mw.any():
        eating = np.flatnonzero(sketch.eats_reserve & ~switched.ravel()[cell])
        sketch.put(layout.reserve(cell[eating] // units), eating, -1.0)
        constants.reserve[:] = np.where(switched, 0.0, problem.headroom_mw(sketch.base_mw)).sum(
            axis=1
        )
    if problem.capped:
        emitted, at_origin = emission_at(s, p), emission_at(s, origin).value
        sketch.put(layout.emission(cell // units), np.arange(len(cell)), emitted.slope)
        at_base = problem.rates(mw)[1].ravel()
        base_piece = sketch.base_piece.ravel()
        at_base[base_piece >= 0] = at_origin[base_piece[base_piece >= 0]]
        own = np.flatnonzero(switched)
        sketch.put(layout.emission(own // units), sketch.switches[switched], at_base[own])
        at_base[own] = 0.0
        bulge = emitted.value - at_origin - emitted.slope * (p - origin)
        at_base += np.bincount(cell, bulge, mw.size)
        constants.emission[:] = at_base.reshape(mw.shape).sum(axis=1)
    return constants.flat()


def _hessian(
    problem: Problem, pieces: Pieces, p: Floats, curvature: Floats, prices: Totals | None, size: int
) -> Matrix | None:
    cell, s = pieces
    if prices is not None and problem.capped:
        weight = -prices.emission[cell // problem.shape[1]]
        curvature = curvature + weight * emission_at(s, p).curvature
    if prices is not None and len(problem.lossy):
        hessian = _lossy_hessian(problem, cell, curvature, -prices.loss)
    elif (curvature > 0).any():
        hessian = sparse.diags_array(np.maximum(curvature, 0.0), format="csc")
    else:
        return None
    ends = np.pad(hessian.indptr, (0, size - len(cell)), "edge")
    return sparse.csc_array((hessian.data, hessian.indices, ends), (size, size))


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
