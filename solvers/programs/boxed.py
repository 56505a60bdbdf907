"""A market of ramps and one-period rows, in the form that the barrier method works on:

    minimise cost·v + curvature·v² / 2   with   matrix·v = demand,  0 ≤ v ≤ width.

The variables are the program's columns, counted from their lower bounds, and a slack for each row
that is no equality.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gridclear.market.case import Floats, Ints
from gridclear.solvers.model.tolerances import FEASIBLE_MW, ROUNDING
from gridclear.solvers.programs.normal_equations import NormalEquations
from gridclear.solvers.programs.places import Places
from gridclear.solvers.programs.program import Matrix, Program, Solution


@dataclass(frozen=True, eq=False)
class Boxed:
    cost: Floats
    curvature: Floats
    width: Floats
    matrix: Matrix
    demand: Floats
    places: Places
    rows: Ints  # of the program
    columns: Ints  # of the program, for the first variables

    @classmethod
    def of(cls, program: Program, places: Places) -> Self:
        ramps, by_period = len(places.step), np.argsort(places.period, kind="stable")
        rows = np.append(np.arange(ramps), ramps + by_period)
        columns = np.flatnonzero(program.hi > program.lo)
        a, width = program.block(rows, columns), (program.hi - program.lo)[columns]
        lo, hi = (np.array([program.row_lo, program.row_hi]) - program.activity(program.lo))[
            :, rows
        ]
        # An open end is put where no solution needs to go.
        reach = abs(a) @ np.where(width < np.inf, width, 0.0)
        far = 2 * (reach + np.abs(np.where(lo > -np.inf, lo, hi))) + 1
        lo, hi = np.where(lo > -np.inf, lo, -far), np.where(hi < np.inf, hi, far)
        row_of = a.indices[a.indptr[np.flatnonzero(width == np.inf)]]
        width[width == np.inf] = far[row_of]

        slacks = np.roll(np.arange(len(rows)), -ramps)
        slacks = slacks[(lo < hi)[slacks]]
        ends = np.arange(len(slacks) + 1)
        eye = sparse.csc_array((-np.ones(len(slacks)), slacks, ends), (len(rows), len(slacks)))
        a, none = sparse.hstack([a, eye], format="csc"), np.zeros(len(slacks))
        a.indices, a.indptr = a.indices.astype(np.int32), a.indptr.astype(np.int32)
        cell = places.cell[columns[columns < len(places.cell)]]
        others = a.indices[a.indptr[len(cell) : len(columns) + int((slacks >= ramps).sum())]]
        places = places._replace(cell=cell, period=places.period[by_period])
        bend = 0 * program.cost if program.hessian is None else program.hessian.diagonal()
        return cls(
            np.append(program.gradient(program.lo)[columns], none),
            np.append(bend[columns], none),
            np.append(width, (hi - lo)[slacks]),
            a,
            lo,
            places.compact(others - ramps),
            rows,
            columns,
        )

    @cached_property
    def equations(self) -> NormalEquations:
        return NormalEquations(self.matrix, self.places, len(self.columns))

    def reduced_cost(self, v: Floats, duals: Floats) -> Floats:
        return np.asarray(self.cost + self.curvature * v - self.matrix.T @ duals)

    @cached_property
    def least_room(self) -> NDArray[np.float32]:
        return (ROUNDING * self.width).astype(np.float32)

    def newton(
        self, v: Floats | None, weights: Floats, pull: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The move `weights · (pull + earned)` that meets the rows, its duals, and `earned`.

        Without `v` the move leaves the rows as they are.
        """
        move = np.multiply(weights, pull, out=pull)
        missing = -(self.matrix @ move) if v is None else self.demand - self.matrix @ (v + move)
        duals = self.equations.solve(missing)
        earned = self.matrix.T @ duals
        move += weights * earned
        return move, duals, earned

    def refutes(self, duals: Floats, earned: Floats) -> bool:
        """Whether the rows, added up with these weights, ask more than any variables can give."""
        most = np.einsum("i,i", np.maximum(earned, 0.0), self.width)
        asked = np.einsum("i,i", self.demand, duals)
        return bool(asked - most > FEASIBLE_MW * np.abs(duals).sum())

    def solution(self, program: Program, v: Floats, duals: Floats) -> Solution:
        """A row whose slack is between its ends has no dual."""
        count, z, own = len(self.columns), program.lo.copy(), np.zeros(len(duals))
        inside = ((v > 0) & (v < self.width))[count:]
        full = (v >= self.width)[:count] & (program.hi[self.columns] < np.inf)
        z[self.columns] = np.where(full, program.hi[self.columns], z[self.columns] + v[:count])
        own[self.rows] = duals
        own[self.rows[self.matrix.indices[self.matrix.indptr[count:-1]][inside]]] = 0.0
        return Solution(np.clip(z, program.lo, program.hi), own)
