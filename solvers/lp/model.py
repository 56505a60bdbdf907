"""The market as a linear or quadratic program, with one column for each piece of a cost.

Each kind of unit adds its own rows and columns. The shared constraints' rows come last, so that
lazy ones can be added. Their duals are the *multipliers*.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.lp.program import Matrix, Program, Solution
from gridclear.solvers.model.builder import ModelBuilder
from gridclear.solvers.model.curves import cost_at, emission_at
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.segments import Pieces
from gridclear.solvers.model.shared import Totals

# Beyond this many entries the loss Hessian is cut down to its diagonal.
_DENSE_LOSS_ENTRIES = 100_000
_IDLE_MW = 1e-9  # storage that goes no further in one direction does not use it
_NO_MW = 1e-13  # rounding, which would make a unit at 0 break a cap of 0


class QpModel:
    """The second-order model around `mw`, which also fixes the unit-periods that have no piece.

    Concave costs are replaced by their tangents, which lie above them. `duals` add the curvature of
    the losses and the cap. Column z moves a unit's power through its piece.
    """

    discrete: ClassVar[bool] = False

    def __init__(
        self,
        problem: Problem,
        pieces: Pieces,
        mw: Floats,
        duals: Floats | None = None,
        *,
        violation_price: float = 0.0,
    ) -> None:
        """With a `violation_price` a bus may be short at that price, or in excess at twice it."""
        self.problem = problem
        self.pieces = pieces
        self.builder = ModelBuilder(
            problem, pieces, mw, discrete=self.discrete, elastic=violation_price > 0
        )
        unit_period, s = pieces
        p = np.clip(mw.ravel()[unit_period], s["lo"], s["hi"])
        self.start = p - self.builder.origin_mw  # the pieces' columns at `mw`
        _, slope, curvature = cost_at(s, p, problem.emission_price, (s["lo"] + s["hi"]) / 2)
        self._write_own_rows()
        constants = _write_totals(self.builder, mw, p)
        if violation_price:
            # Where either would do, a shortfall is the plainer account.
            buses = problem.shared.layout.at_buses
            self.imbalances = self.builder.add_columns(
                [[violation_price], [2 * violation_price]], 0 * buses, np.inf
            )
            self.builder.put(buses, self.imbalances, [[1.0], [-1.0]])
        soft = np.flatnonzero(problem.shared.violation_price < np.inf)
        self.shortfalls = self.builder.add_columns(
            problem.shared.violation_price[soft], 0.0, np.inf
        )

        curved_cap = problem.capped and s["e2"].any()
        inexact = curved_cap or s["e_scale"].any() or s["valve"].any() or (curvature < 0).any()
        # Whether the program is true everywhere, not only near `mw`.
        self.exact = not (inexact or len(problem.lossy))
        prices = None if duals is None else problem.shared.prices(duals)
        matrix, at_zero = self.builder.matrix()
        cost = np.concatenate([slope, *self.builder.costs])
        hessian = _hessian(problem, pieces, p, curvature, prices, len(cost))
        if hessian is not None:
            cost -= hessian @ np.append(self.start, np.zeros(len(cost) - len(unit_period)))

        totals = self.builder.totals
        self._totals = matrix[:totals] if problem.shared.has_lazy_rows else None
        self._totals_at_zero = at_zero[:totals] + constants
        self._own_bounds = np.hstack(self.builder.row_bounds) - at_zero[totals:]
        self.first_shared = self._own_bounds.shape[1]
        self._soft = soft
        if len(soft):
            places = np.arange(len(soft)), self.shortfalls
            missing = sparse.csc_array((np.ones(len(soft)), places), (len(soft), len(cost)))
            matrix = sparse.vstack([matrix, missing], format="csc")
        lo, hi = np.hstack(self.builder.column_bounds)
        self.program = Program(cost, lo, hi, matrix, lo[:0], hi[:0], hessian)
        self._write_shared_rows()

    def _write_own_rows(self) -> None:
        for kind in self.problem.kinds:
            kind.write_rows(self.builder)
        if self.problem.products:
            self.problem.products.write(self.builder)

    def _write_shared_rows(self) -> None:
        shared = self.problem.shared
        own = self.first_shared
        soft = self._soft
        a = shared.matrix
        size = shared.layout.size
        left_factor = sparse.csr_array(
            (
                np.append(np.ones(own), a.data),
                np.append(size + np.arange(own), a.indices),
                np.append(np.arange(own), own + a.indptr),
            ),
            (own + len(shared), size + own + len(soft)),
        )
        if len(soft):
            places = own + soft, size + own + np.arange(len(soft))
            left_factor = left_factor + sparse.csr_array(
                (np.ones(len(soft)), places), left_factor.shape
            )
        demand = shared.demand - a @ self._totals_at_zero
        row_lo = np.append(self._own_bounds[0], demand)
        row_hi = np.append(self._own_bounds[1], np.where(shared.equality, demand, np.inf))
        program = replace(self.program, row_lo=row_lo, row_hi=row_hi, left_factor=left_factor)
        if not shared.has_lazy_rows:
            program = replace(
                program, matrix=left_factor.tocsc() @ program.matrix, left_factor=None
            )
        self.program = program

    def separate(self, z: Floats) -> bool:
        """Adds to `program` the lazy rows that z violates, and says if there were any."""
        shared = self.problem.shared
        if self._totals is None:
            return False
        shared.separate(shared.layout.split(self._totals_at_zero + self._totals @ z))
        if grown := self.first_shared + len(shared) > len(self.program.row_lo):
            self._write_shared_rows()
        return bool(grown)

    def multipliers(self, solution: Solution) -> Floats:
        return self.problem.shared.padded(solution.duals[self.first_shared :])

    def charging_and_discharging(self, z: Floats) -> Flags:
        """The pieces of the unit-periods in which z breaks complementarity."""
        unit_period = self.pieces.unit_period
        complementary = self.problem.complementary
        if not complementary.any():
            return np.zeros(len(unit_period), dtype=bool)
        moves = np.where(
            complementary[unit_period % len(complementary)], z[: len(unit_period)], 0.0
        )
        up, down = (np.bincount(unit_period, sign * moves > _IDLE_MW) > 0 for sign in (1, -1))
        return np.asarray((up & down)[unit_period])

    def schedule(self, z: Floats) -> Floats:
        mw = self.builder.power_mw(z)
        mw[np.abs(mw) < _NO_MW] = 0.0
        # A sum can overshoot a border by a rounding error, and land on a far dearer piece.
        unit_period, s = self.pieces
        lo, hi = self.builder.column_bounds[0]
        least, most = self.builder.hi_mw.copy(), self.builder.lo_mw.copy()
        np.minimum.at(
            least.ravel(), unit_period, np.where(z[: len(unit_period)] < hi, s["lo"], np.inf)
        )
        np.maximum.at(
            most.ravel(), unit_period, np.where(z[: len(unit_period)] > lo, s["hi"], -np.inf)
        )
        return np.clip(mw, least, most)


def _write_totals(builder: ModelBuilder, mw: Floats, p: Floats) -> Floats:
    """States the totals to first order around `mw`. Returns the terms that are constant."""
    problem = builder.problem
    unit_period, s = builder.pieces
    origin = builder.origin_mw
    layout = problem.shared.layout
    periods, units = problem.shape
    t = np.arange(periods)[:, None]
    unit_periods = builder.unit_periods_of(slice(None))
    constants = layout.split(np.zeros(layout.size))
    unit, bus = problem.injection.tocoo().coords
    builder.put_power(layout.power(t, bus), unit_periods[:, unit], problem.injection.data)

    committable = builder.on_columns >= 0
    losing = np.union1d(problem.lossy, np.flatnonzero(problem.units["b0"]))
    if len(losing):
        gradient = problem.loss_gradient(mw)
        marginal = problem.units["b0"] + 2 * gradient
        builder.put_power(layout.loss(t), unit_periods[:, losing], marginal[:, losing])
        constants.loss[:] = -(gradient * mw).sum(axis=1)
    if problem.reserve_mw.any():
        in_headroom = np.flatnonzero(builder.uses_headroom & ~committable.ravel()[unit_period])
        builder.put(layout.reserve(unit_period[in_headroom] // units), in_headroom, -1.0)
        constants.reserve[:] = np.where(committable, 0.0, problem.headroom_mw(builder.base_mw)).sum(
            axis=1
        )
    if problem.capped:
        emitted = emission_at(s, p)
        at_origin = emission_at(s, origin).value
        builder.put(
            layout.emission(unit_period // units), np.arange(len(unit_period)), emitted.slope
        )
        at_base = problem.rates(mw)[1].ravel()
        base_piece = builder.base_piece.ravel()
        at_base[base_piece >= 0] = at_origin[base_piece[base_piece >= 0]]
        own = np.flatnonzero(committable)
        builder.put(layout.emission(own // units), builder.on_columns[committable], at_base[own])
        at_base[own] = 0.0
        curvature_term = emitted.value - at_origin - emitted.slope * (p - origin)
        at_base += np.bincount(unit_period, curvature_term, mw.size)
        constants.emission[:] = at_base.reshape(mw.shape).sum(axis=1)
    return constants.flat()


def _hessian(
    problem: Problem, pieces: Pieces, p: Floats, curvature: Floats, prices: Totals | None, size: int
) -> Matrix | None:
    unit_period, s = pieces
    if prices is not None and problem.capped:
        weight = -prices.emission[unit_period // problem.shape[1]]
        curvature = curvature + weight * emission_at(s, p).curvature
    if prices is not None and len(problem.lossy):
        hessian = _lossy_hessian(problem, unit_period, curvature, -prices.loss)
    elif (curvature > 0).any():
        hessian = sparse.diags_array(np.maximum(curvature, 0.0), format="csc")
    else:
        return None
    ends = np.pad(hessian.indptr, (0, size - len(unit_period)), "edge")
    return sparse.csc_array((hessian.data, hessian.indices, ends), (size, size))


def _lossy_hessian(
    problem: Problem, unit_period: Ints, curvature: Floats, prices: Floats
) -> Matrix:
    """The curvature of costs and losses together, raised where it is negative."""
    periods, units = problem.shape
    size = len(problem.lossy)
    position = np.full(units, -1)
    position[problem.lossy] = np.arange(size)
    row = position[unit_period % units]
    period = unit_period // units
    weight = 2 * np.maximum(prices, 0.0)
    columns = np.flatnonzero(row >= 0)
    dense = len(columns) ** 2 / periods <= _DENSE_LOSS_ENTRIES
    own = problem.loss_diagonals.under[problem.lossy] if dense else np.diag(problem.b)
    curvature = np.maximum(curvature + weight[period] * own[row] * (row >= 0), 0.0)
    hessian = sparse.diags_array(curvature, format="csc")
    if not dense:
        return hessian
    selector = sparse.csr_array(
        (np.ones(len(columns)), (period[columns] * size + row[columns], columns)),
        shape=(periods * size, len(unit_period)),
    )
    blocks = sparse.kron(sparse.diags_array(weight), problem.b - np.diag(own), format="csr")
    return sparse.csc_array(hessian + selector.T @ blocks @ selector)
