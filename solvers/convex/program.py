"""A linear or convex quadratic program, and its solution by HiGHS."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from threading import Event
from typing import Any, NamedTuple, TypeVar

import highspy
import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats
from gridclear.solvers.run import Run

Matrix = sparse.csc_array
T = TypeVar("T")
_Highs: Any = highspy.Highs  # its stubs lack some of the methods
_Status = highspy.HighsModelStatus
_INFEASIBLE = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)


class UnsolvedError(RuntimeError):
    """The LP or QP solver gave up, so nothing is proven."""


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `cost·z + z·hessian·z / 2` with `row_lo ≤ matrix·z ≤ row_hi` and `lo ≤ z ≤ hi`."""

    cost: Floats
    lo: Floats
    hi: Floats
    matrix: Matrix
    row_lo: Floats
    row_hi: Floats
    hessian: Matrix | None = None

    @property
    def is_linear(self) -> bool:
        return self.hessian is None or not self.hessian.count_nonzero()

    def gradient(self, z: Floats) -> Floats:
        return self.cost if self.hessian is None else np.asarray(self.cost + self.hessian @ z)

    def reduced_cost(self, solution: "Solution") -> Floats:
        return np.asarray(self.gradient(solution.z) - self.matrix.T @ solution.duals)

    def restricted(self, free: Flags, z: Floats) -> tuple["Program", Flags]:
        """The program over the `free` columns, the others fixed at `z`; and the rows it keeps."""
        fixed = np.where(free, 0.0, z)
        columns, used = self.matrix[:, free], self.matrix @ fixed
        rows = np.bincount(columns.indices, minlength=len(self.row_lo)) > 0
        smaller = Program(
            self.gradient(fixed)[free],
            self.lo[free],
            self.hi[free],
            columns[rows],
            (self.row_lo - used)[rows],
            (self.row_hi - used)[rows],
            None if self.hessian is None else self.hessian[:, free][free],
        )
        return smaller, rows

    def with_columns(self, cost: Floats, hi: Floats, columns: Any) -> "Program":
        """This linear program with more columns, each from 0 to `hi`."""
        return replace(
            self,
            cost=np.concatenate([self.cost, cost]),
            lo=np.concatenate([self.lo, np.zeros(len(cost))]),
            hi=np.concatenate([self.hi, hi]),
            matrix=sparse.hstack([self.matrix, columns], format="csc"),
        )

    def with_rows(self, rows: Any, row_lo: Floats, row_hi: Floats) -> "Program":
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, rows], format="csc"),
            row_lo=np.concatenate([self.row_lo, row_lo]),
            row_hi=np.concatenate([self.row_hi, row_hi]),
        )

    def row_excess(self, z: Floats) -> Floats:
        """By how much each row is broken; negative where it has room."""
        activity = self.matrix @ z
        return np.asarray(np.maximum(self.row_lo - activity, activity - self.row_hi))


class Solution(NamedTuple):
    """`duals` is the cost of raising each row's bounds."""

    z: Floats
    duals: Floats


def interruptible(run: Run, work: Callable[[Callable[[], bool]], T]) -> T:
    """Runs a native solver off this thread, so that Ctrl-C gets through. It polls its argument."""
    abandoned = Event()
    with ThreadPoolExecutor(1) as thread:
        try:
            outcome = thread.submit(work, lambda: abandoned.is_set() or run.must_stop()).result()
        finally:
            abandoned.set()
    run.check()
    return outcome


class Simplex:
    """A linear program held by HiGHS, which starts warm after each change."""

    def __init__(self, program: Program, run: Run, integer: Flags | None = None) -> None:
        self._run, self._mixed = run, integer is not None
        self.highs: Any = _Highs()
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("presolve", "on" if self._mixed else "off")
        self.highs.setOptionValue("primal_feasibility_tolerance", 1e-8)
        self.highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
        self.highs.setOptionValue("mip_feasibility_tolerance", 1e-8)
        a = program.matrix
        kinds = np.zeros(a.shape[1]) if integer is None else integer
        sizes = (a.shape[1], a.shape[0], a.nnz)
        status = self.highs.passModel(
            *sizes, highspy.MatrixFormat.kColwise, highspy.ObjSense.kMinimize, 0.0,
            program.cost, program.lo, program.hi, program.row_lo, program.row_hi,
            a.indptr.astype(np.int32), a.indices.astype(np.int32), a.data, kinds.astype(np.int32),
        )  # fmt: skip
        if status == highspy.HighsStatus.kError:
            raise UnsolvedError("the numbers in this case are too large for the LP solver")

    def add_rows(self, rows: Any, row_lo: Floats, row_hi: Floats) -> None:
        a = sparse.csr_array(rows)
        self.highs.addRows(len(row_lo), row_lo, row_hi, a.nnz, a.indptr[:-1], a.indices, a.data)

    def add_columns(self, cost: Floats, hi: Floats, a: Matrix) -> None:
        lo = np.zeros(len(cost))
        self.highs.addCols(len(cost), cost, lo, hi, a.nnz, a.indptr[:-1], a.indices, a.data)

    def set_costs(self, cost: Floats, first: int = 0) -> None:
        self.highs.changeColsCost(len(cost), first + np.arange(len(cost), dtype=np.int32), cost)

    def _solve(self, must_stop: Callable[[], bool]) -> None:
        def poll(event: Any) -> None:
            event.interrupt(must_stop())

        hook = self.highs.cbMipInterrupt if self._mixed else self.highs.cbSimplexInterrupt
        hook.subscribe(poll)
        self.highs.run()
        hook.unsubscribe(poll)

    def solve(self) -> Solution | None:
        """The optimum, or None if there is proof that the program is infeasible."""
        if self._mixed or self.highs.getNumNz() > 20_000:
            interruptible(self._run, self._solve)
        else:
            self.highs.run()
        status, found = self.highs.getModelStatus(), self.highs.getSolution()
        if status in _INFEASIBLE:
            return None
        has_point = self._mixed and found.value_valid
        if status not in (_Status.kOptimal, _Status.kModelEmpty) and not has_point:
            raise UnsolvedError(f"the LP solver stopped: {self.highs.modelStatusToString(status)}")
        duals = np.array(found.row_dual) if found.dual_valid else np.zeros(self.highs.getNumRow())
        return Solution(np.array(found.col_value, dtype=float), duals)


def solve_linear(program: Program, run: Run) -> Solution | None:
    """The optimum of a program without its Hessian, or None if it is infeasible."""
    if not len(program.cost):
        feasible = (program.row_excess(program.cost) <= 1e-7).all()
        return Solution(program.cost, np.zeros(len(program.row_lo))) if feasible else None
    solution = Simplex(program, run).solve()
    return solution and Solution(np.clip(solution.z, program.lo, program.hi), solution.duals)
