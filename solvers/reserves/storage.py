"""The pricing problem of a storage unit that offers reserve, as a small linear program.

Its awards depend on its power and on its state of charge at both ends of a period, so they are no
greedy fill. Only if the program charges and discharges at once does it need branching.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridclear.market.case import Floats, Ints
from gridclear.solvers.lp.certificate import certify
from gridclear.solvers.lp.program import Program, UnsolvedError
from gridclear.solvers.lp.refinement import solve_linear
from gridclear.solvers.milp.branch_and_cut import Limits, branch_and_cut
from gridclear.solvers.model.arrays import Arrays
from gridclear.solvers.model.builder import ModelBuilder
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.subproblem import COST, ON, POWER, TABLES, PricingProblem
from gridclear.solvers.model.tolerances import EXACT_MW
from gridclear.solvers.reserves.offers import Offers
from gridclear.solvers.reserves.rows import write_awards
from gridclear.solvers.run import Run
from gridclear.solvers.units.storage import Storage
from gridclear.v1.solve_pb2 import SolveOptions

_MAX_NODES = 200
_GAP = 1e-9  # relative to the money that moves, in branching
# As work, by their time: a linear program for each of its columns, and a callback in branching.
_WORK_PER_COLUMN = 200
_WORK_PER_CALLBACK = 50_000


class _OwnProgram:
    """Of one unit. Its first columns are its pieces, and its last are its blocks."""

    def __init__(self, problem: Arrays, storage: Records, offers: Offers) -> None:
        self._unit = unit = int(storage["unit"][0])
        periods, units = problem.shape
        pieces = problem.segments_of(unit + units * np.arange(periods))
        builder = ModelBuilder(
            problem, pieces, np.zeros(problem.shape), discrete=True, elastic=False
        )
        Storage(storage["unit"], storage).write_rows(builder)
        chosen = offers.blocks["unit_period"] % units == unit
        self._blocks = np.flatnonzero(chosen)
        self._columns = write_awards(offers, chosen, np.zeros(units, np.int64), builder)
        matrix, at_zero = builder.matrix()
        lo, hi = np.hstack(builder.column_bounds)
        row_lo, row_hi = np.hstack(builder.row_bounds) - at_zero[builder.totals :]
        self._program = Program(0 * lo, lo, hi, matrix[builder.totals :], row_lo, row_hi)
        self._integer = np.isin(np.arange(len(lo)), np.concatenate(builder.integer))
        self._period = pieces.unit_period // units
        self._discharging = pieces.segments["hi"] > 0
        self._block_period = offers.blocks["unit_period"] // units

    def solve(self, pricing: PricingProblem, paths: Floats) -> tuple[float, int]:
        """Fills in its path. Returns a lower bound on its net cost, and the work done."""
        unit, t = self._unit, self._period
        limits = pricing.unit_periods[t, unit]
        price = pricing.pieces["c1"][
            np.where(self._discharging, limits["last"] - 1, limits["first"])
        ]
        steps = pricing.ladders.steps[np.isin(pricing.ladders.steps["block"], self._blocks)]
        awards = self._columns[np.searchsorted(self._blocks, steps["block"])]
        cost, lo, hi = self._program.cost.copy(), self._program.lo.copy(), self._program.hi.copy()
        cost[: len(t)] = price + pricing.linear[t, unit]
        lo[: len(t)], hi[: len(t)] = (
            lo[: len(t)].clip(limits["lo"]),
            hi[: len(t)].clip(max=limits["hi"]),
        )
        hi[self._columns] = 0.0
        cost[awards], hi[awards] = -steps["margin"], steps["to_mw"] - steps["from_mw"]
        z, lower_bound, work = self._solved(replace(self._program, cost=cost, lo=lo, hi=hi))
        if z is not None:
            period = self._block_period[steps["block"]]
            paths[:, :, unit] = 0.0
            paths[ON, :, unit] = 1.0
            np.add.at(paths[POWER, :, unit], t, z[: len(t)])
            np.add.at(paths[COST, :, unit], t, z[: len(t)] * price)
            np.add.at(paths[COST, :, unit], period, z[awards] * steps["price"])
            np.add.at(paths[TABLES:, :, unit], (steps["product"], period), z[awards])
        return lower_bound, work

    def _solved(self, program: Program) -> tuple[Floats | None, float, int]:
        run = Run(SolveOptions(threads=1), 1.0)  # a round of pricing is one step of the caller's
        work = _WORK_PER_COLUMN * len(program.cost)
        if (solution := solve_linear(program, run)) is None:
            return None, np.inf, work
        lower_bound = float(program.cost @ solution.z) - max(certify(program, solution).gap, 0.0)
        moves = np.abs(solution.z[: len(self._period)]) > EXACT_MW
        if np.bincount(self._period, moves).max() < 2:
            return solution.z, lower_bound, work
        gap = _GAP * float(np.abs(program.cost * solution.z).sum())
        found = branch_and_cut(program, self._integer, Limits(gap, _MAX_NODES, tiny=True), run)
        if found.z is None:
            raise UnsolvedError("the MILP solver found no schedule for a storage unit")
        work += _WORK_PER_CALLBACK * found.callbacks
        return found.z, max(lower_bound, found.lower_bound - gap), work


@dataclass(frozen=True, eq=False)
class StorageWithReserve(Storage):
    """The storage units that offer reserve, for the pricing problem alone."""

    programs: dict[int, _OwnProgram]

    @classmethod
    def of(cls, problem: Arrays, storages: Records, offers: Offers) -> Self:
        programs = {
            unit: _OwnProgram(problem, storages[[k]], offers)
            for k, unit in enumerate(storages["unit"].tolist())
        }
        return cls(storages["unit"].copy(), storages, programs)

    def solve_pricing(
        self, pricing: PricingProblem, units: Ints, paths: Floats, lower_bounds: Floats
    ) -> int:
        work = 0
        for unit in units.tolist():
            lower_bounds[unit], own = self.programs[unit].solve(pricing, paths)
            work += own
        return work
