"""The best awards for a given schedule: a linear program over the room that its units have left.

Among equally good awards it picks the smallest, and shares those pro rata.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats
from gridclear.solvers.lp.certificate import reduced_costs
from gridclear.solvers.lp.highs import HighsModel
from gridclear.solvers.lp.program import Program, Solution, UnsolvedError, typical
from gridclear.solvers.lp.qp import solve_qp
from gridclear.solvers.lp.refinement import solve_linear
from gridclear.solvers.lp.ties import TIE_TOLERANCE, made_exact, optimal_face
from gridclear.solvers.run import Run
from gridclear.v1.solve_pb2 import SolveOptions


class Allocation:
    """Its first columns are the blocks that have room, and the others each row's shortfall."""

    def __init__(
        self, blocks: Program, shared: sparse.csr_array, demand: Floats, violation_price: Floats
    ) -> None:
        """`blocks` has their limits. `shared` has the rows that they must bring up to `demand`."""
        entries = blocks.matrix.tocoo()
        most_mw = blocks.hi.copy()
        np.minimum.at(most_mw, entries.col, blocks.row_hi[entries.row] / entries.data)
        self._offered_mw = blocks.hi
        self._useful = (most_mw > 0) & ((shared[demand > 0] > 0).sum(axis=0) > 0)
        self._count = int(self._useful.sum())
        most_mw = most_mw[self._useful]
        own = blocks.matrix[:, self._useful]
        binds = own @ most_mw > blocks.row_hi
        self._is_firm = np.append(np.zeros(self._count, dtype=bool), violation_price == np.inf)
        parts: list[list[Any]] = [
            [own[binds], None],
            [shared[:, self._useful], sparse.eye_array(len(demand))],
        ]
        self._program = Program(
            np.where(self._is_firm, 0.0, np.append(blocks.cost[self._useful], violation_price)),
            np.zeros(len(self._is_firm)),
            np.append(most_mw, np.where(violation_price < np.inf, np.inf, 0.0)),
            sparse.block_array(parts, format="csc"),
            np.append(blocks.row_lo[binds], demand),
            np.append(blocks.row_hi[binds], np.full(len(demand), np.inf)),
        )
        # A schedule is scored wherever it is found, so this has no part in any run's budget.
        self._run = Run(SolveOptions(threads=1), 1.0)

    def solve(self, *, shares_ties: bool) -> Floats:
        """The award of each block."""
        program = self._program
        if (solution := solve_linear(program, self._run)) is None:
            program, solution = self._nearest()
        z = self._shared(program, solution) if shares_ties else solution.z
        mw = np.zeros(len(self._useful))
        mw[self._useful] = z[: self._count]
        return mw

    def _nearest(self) -> tuple[Program, Solution]:
        """With the firm rows eased by as little as they must be."""
        is_firm = self._is_firm
        program = self._program
        elastic = replace(
            program, cost=is_firm.astype(float), hi=np.where(is_firm, np.inf, program.hi)
        )
        if (least := solve_linear(elastic, self._run)) is None:
            raise UnsolvedError("the LP solver found no awards for a schedule")
        program = replace(program, hi=np.where(is_firm, least.z, program.hi))
        return program, solve_linear(program, self._run) or least

    def _shared(self, program: Program, solution: Solution) -> Floats:
        z = solution.z.copy()
        is_block = np.arange(len(z)) < self._count
        size_mw = np.append(self._offered_mw[self._useful], np.full(len(z) - self._count, np.inf))
        face, tied = _face(program, solution)
        # A face's rows hold only to rounding, so refinement would chase digits that it lacks.
        with suppress(UnsolvedError):
            face = replace(face, cost=is_block[tied].astype(float))
            if len(face.row_lo) and (least := HighsModel(face, self._run).solve()):
                z[tied] = made_exact(face, least, self._run)
                face, equal = _face(face, Solution(z[tied], least.duals))
                tied[tied] = equal
                hessian = sparse.diags_array(1 / size_mw[tied], format="csc")
                face = replace(face, cost=0 * face.cost, hessian=hessian)
                if len(face.row_lo):
                    z[tied] = made_exact(face, solve_qp(face, self._run), self._run)
        return z


def _face(program: Program, solution: Solution) -> tuple[Program, Flags]:
    """The program of all optimal solutions, and the columns that it has."""
    reduced, terms = reduced_costs(program, solution)
    usual = typical(program.cost)
    tied = (np.abs(reduced) <= TIE_TOLERANCE * (terms + usual)) & (program.hi > program.lo)
    priced = np.abs(solution.duals) > TIE_TOLERANCE * usual
    return optimal_face(program, solution.z, tied, priced)[0], tied
