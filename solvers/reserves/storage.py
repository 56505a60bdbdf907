"""The pricing problem of a storage unit that offers reserve, as a small linear program.

Its awards depend on its power and on its state of charge at both ends of a period, so they are no
greedy fill. If the program charges and discharges at once, `directions.py` chooses between the two.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridclear.market.case import Floats, Ints
from gridclear.solvers.lp.certificate import certify
from gridclear.solvers.lp.program import Program, UnsolvedError
from gridclear.solvers.lp.refinement import solve_linear
from gridclear.solvers.model.arrays import Arrays
from gridclear.solvers.model.builder import ModelBuilder
from gridclear.solvers.model.ladders import DOWN, UP
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.subproblem import COST, ON, POWER, TABLES, PricingProblem
from gridclear.solvers.model.tolerances import EXACT_MW
from gridclear.solvers.reserves.directions import Period, best_directions
from gridclear.solvers.reserves.earnings import Earnings, earnings_of
from gridclear.solvers.reserves.offers import Offers
from gridclear.solvers.reserves.rows import write_awards
from gridclear.solvers.run import Run
from gridclear.solvers.units.storage import Storage
from gridclear.v1.solve_pb2 import SolveOptions

_ROUNDING_MARGIN = 1e-9  # of the money that moves: what the dynamic program's bound gives away
# As work, by their time: a linear program for each of its columns, and the dynamic program's steps.
_WORK_PER_COLUMN = 200
_STEPS_PER_WORK = 4


class _OwnProgram:
    """Of one unit. Its first columns are its pieces, and its last are its blocks."""

    def __init__(self, problem: Arrays, storage: Records, offers: Offers) -> None:
        self._storage = storage[0]
        self._unit = unit = int(storage["unit"][0])
        self._periods, units = problem.shape
        pieces = problem.segments_of(unit + units * np.arange(self._periods))
        builder = ModelBuilder(
            problem, pieces, np.zeros(problem.shape), discrete=False, elastic=False
        )
        Storage(storage["unit"], storage).write_rows(builder)
        chosen = offers.blocks["unit_period"] % units == unit
        self._block_ids = np.flatnonzero(chosen)
        self._blocks = offers.blocks[chosen]
        self._columns = write_awards(offers, chosen, np.zeros(units, np.int64), builder)
        matrix, at_zero = builder.matrix()
        lo, hi = np.hstack(builder.column_bounds)
        row_lo, row_hi = np.hstack(builder.row_bounds) - at_zero[builder.totals :]
        self._program = Program(0 * lo, lo, hi, matrix[builder.totals :], row_lo, row_hi)
        self._period = pieces.unit_period // units
        self._discharging = pieces.segments["hi"] > 0
        self._block_period = self._blocks["unit_period"] // units

    def solve(self, pricing: PricingProblem, paths: Floats) -> tuple[float, int]:
        """Fills in its path. Returns a lower bound on its net cost, and the work done."""
        unit, t = self._unit, self._period
        limits = pricing.unit_periods[t, unit]
        piece = np.where(self._discharging, limits["last"] - 1, limits["first"])
        price = pricing.pieces["c1"][piece]
        steps = pricing.ladders.steps[np.isin(pricing.ladders.steps["block"], self._block_ids)]
        blocks = np.searchsorted(self._block_ids, steps["block"])
        awards = self._columns[blocks]
        cost, lo, hi = self._program.cost.copy(), self._program.lo.copy(), self._program.hi.copy()
        cost[: len(t)] = price + pricing.linear[t, unit]
        lo[: len(t)] = lo[: len(t)].clip(limits["lo"])
        hi[: len(t)] = hi[: len(t)].clip(max=limits["hi"])
        hi[self._columns] = 0.0
        cost[awards], hi[awards] = -steps["margin"], steps["to_mw"] - steps["from_mw"]
        z, lower_bound, work = self._solved(replace(self._program, cost=cost, lo=lo, hi=hi))
        if z is not None:
            period = self._block_period[blocks]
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

        money = float(np.abs(program.cost * solution.z).sum())
        soc = float(self._storage["lo"]), float(self._storage["hi"])
        best = best_directions(self._by_period(program), soc, self._storage["final"], money)
        barred = np.flatnonzero(best.discharges[self._period] != self._discharging)
        lo, hi = program.lo.copy(), program.hi.copy()
        lo[barred] = hi[barred] = 0.0
        if (solution := solve_linear(replace(program, lo=lo, hi=hi), run)) is None:
            raise UnsolvedError("the LP solver found no schedule for a storage unit")
        least = min(best.cost, float(program.cost @ solution.z)) - _ROUNDING_MARGIN * money
        return solution.z, max(lower_bound, least), 2 * work + best.work // _STEPS_PER_WORK

    def _by_period(self, program: Program) -> list[Period]:
        """The program in the terms of `directions.py`."""
        drain = np.array([self._storage["charging"], self._storage["discharging"]])
        pieces = slice(len(self._period))
        place = self._period, self._discharging.astype(int)
        price, limits = np.zeros((self._periods, 2)), np.zeros((self._periods, 2, 2))
        price[place] = program.cost[pieces]
        limits[place] = np.column_stack([program.lo[pieces], program.hi[pieces]])
        limits *= drain[:, None]
        power = np.outer(1 / drain, [0.0, 1.0, -1.0])
        at_limits = np.stack(np.broadcast_arrays(-limits, 1.0, -1.0), axis=-1)
        (up, up_terms), (down, down_terms) = (self._side(program, s, power) for s in (UP, DOWN))
        return [
            Period(
                price[t, :, None, None] * power[:, None]
                - up.planes[t, up.is_plane[t]] @ up_terms[t],
                -down.planes[t, down.is_plane[t]] @ down_terms[t],
                np.hstack(
                    [
                        at_limits[t],
                        up.kinks[t, up.is_kink[t]] @ up_terms[t],
                        down.kinks[t, down.is_kink[t]] @ down_terms[t],
                    ]
                ),
                limits[t],
            )
            for t in range(self._periods)
        ]

    def _side(self, program: Program, side: int, power: Floats) -> tuple[Earnings, Floats]:
        """Its earnings; and by period and direction, (1, room, energy) from (1, before, after)."""
        own = (self._blocks["side"] == side) & (program.hi[self._columns] > 0)
        columns, blocks, t = self._columns[own], self._blocks[own], self._block_period[own]
        k = np.arange(len(t)) - np.searchsorted(t, t)
        margin, size_mw, sustain = table = np.zeros((3, self._periods, k.max(initial=-1) + 1))
        table[:, t, k] = -program.cost[columns], program.hi[columns], blocks["sustain"]

        storage = self._storage
        terms = np.zeros((self._periods, 2, 3, 3))
        terms[:, :, 0, 0] = 1.0
        sign = 1.0 if side == UP else -1.0
        terms[:, :, 1] = -sign * power
        terms[t, :, 1, 0] = sign * blocks["edge_mw"][:, None]
        # Up reserve must fit the lower of the two states of charge, and down reserve the higher.
        if side == UP:
            terms[:, :, 2] = np.array([[-storage["lo"], 1, 0], [-storage["lo"], 0, 1]])
            terms[:, :, 2] /= storage["discharging"]
        else:
            terms[:, :, 2] = np.array([[storage["hi"], 0, -1], [storage["hi"], -1, 0]])
            terms[:, :, 2] /= storage["charging"]
        return earnings_of(margin, size_mw, sustain), terms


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
