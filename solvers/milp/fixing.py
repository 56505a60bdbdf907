"""Reduced-cost fixing: the market as a MILP, made small by what the Lagrangian prices rule out.

A schedule costs the lower bound plus every unit's reduced cost at the prices. So in one that is
cheaper than the incumbent, no reduced cost exceeds the gap, and any choice with more is fixed for
good.

Source: SCIP's reduced-cost propagator, `prop_redcost.h`.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.lagrange.dual import DualFunction, DualPoint
from gridclear.solvers.lp.pieces import all_pieces
from gridclear.solvers.lp.program import Program, Solution
from gridclear.solvers.milp.branch_and_cut import Limits, branch_and_cut
from gridclear.solvers.milp.losses import LossCuts, LossyMilpModel
from gridclear.solvers.milp.model import (
    MilpModel,
    cut_at,
    cut_smooth,
    linear_underestimator,
    valve_intervals,
)
from gridclear.solvers.model.on_off import on_off_kind
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.segments import Pieces, Records
from gridclear.solvers.model.tolerances import ZERO_MW
from gridclear.solvers.run import Run

INTERVAL = np.dtype([("unit_period", np.int64), ("lo", np.float64), ("hi", np.float64)])
_TANGENTS = 2  # parts of a smooth curve at first; more are cut where solutions lie
_MAX_PIECES = 400_000  # beyond these HiGHS would not finish even its first LP
_MAX_LINE_ROUNDS = 10
_INTERVAL_MARGIN_MW = 1e3 * ZERO_MW  # narrower pieces would be lost in HiGHS's tolerances


class Cutoff(NamedTuple):
    """The incumbent, which the MILP starts from and must beat."""

    cost: float
    mw: Floats
    on: Flags | None


class MilpResult(NamedTuple):
    """`mw` and `on` are None without a solution."""

    mw: Floats | None
    on: Flags | None
    lower_bound: float
    finished: bool


class ReducedMilp:
    def __init__(self, dual: DualFunction, point: DualPoint, run: Run) -> None:
        self._dual = dual
        self._problem = dual.problem
        self._point = point
        self._run = run
        self._kind = on_off_kind(dual.problem)
        self._reduced_costs: tuple[float, Floats] | None = None
        self._cuts = np.zeros(0, np.int64), np.zeros(0)
        self._intervals = np.zeros(0, INTERVAL)
        self.callbacks = 0  # that HiGHS has made so far, as a measure of its work

    @cached_property
    def _representative(self) -> Ints:
        return self._kind.representatives(self._problem) if self._kind else np.zeros(0, np.int64)

    @cached_property
    def _loss_cuts(self) -> LossCuts | None:
        return LossCuts(self._problem) if LossCuts.suit(self._problem) else None

    def keep_to(self, intervals: Records) -> None:
        """From now on, a unit-period that has intervals is tried only within them."""
        self._intervals = intervals

    def reduced_costs(self, gap: float) -> Floats:
        """Of being off and of being on, by period and committable unit."""
        assert self._kind
        if self._reduced_costs is None or self._reduced_costs[0] < gap:
            self._reduced_costs = (
                gap,
                self._kind.reduced_costs(self._dual.pricing(self._point.duals)[0], gap),
            )
        return self._reduced_costs[1]

    def _flip_costs(self, cutoff: Cutoff) -> Floats:
        """The reduced cost of changing each state of the incumbent."""
        assert self._kind and cutoff.on is not None
        if_off, if_on = self.reduced_costs(cutoff.cost - self._point.lower_bound)
        return np.asarray(np.where(cutoff.on[:, self._kind.units], if_off, if_on))

    @property
    def gives_bounds(self) -> bool:
        """Too many losses are taken as their tangent, which gives no valid bound."""
        return bool(self._loss_cuts or not len(self._problem.lossy))

    def free_states(self, cutoff: Cutoff) -> int:
        """The on/off states that cannot be fixed. Identical units count once."""
        if self._kind is None:
            return 0
        flip_costs = self._flip_costs(cutoff)[:, np.unique(self._representative)]
        return int((flip_costs <= cutoff.cost - self._point.lower_bound).sum())

    def refine(self, mw: Floats) -> None:
        """From now on the program's costs are the true ones at this schedule."""
        t, unit = curved = np.nonzero(~self._problem.linear)
        stands_for = np.arange(mw.shape[1])
        if self._kind:
            stands_for[self._kind.units] = self._kind.units[self._representative]
        at = t * mw.shape[1] + stands_for[unit]
        self._cuts = np.append(self._cuts[0], at), np.append(self._cuts[1], mw[curved])

    def solve(self, cutoff: Cutoff, limits: Limits) -> MilpResult:
        gap = max(cutoff.cost - self._point.lower_bound, 0.0)
        problem, representative, on = self._with_fixed_states(cutoff, gap)
        pieces = all_pieces(problem, np.ones(problem.shape, dtype=bool))
        pieces = _within(pieces, self._intervals, cutoff.mw)
        if len(pieces.unit_period) + valve_intervals(pieces).sum() > _MAX_PIECES:
            return MilpResult(None, None, -math.inf, False)
        pieces = linear_underestimator(problem, cut_at(cut_smooth(pieces, _TANGENTS), *self._cuts))
        mw = cutoff.mw if problem.on is None else cutoff.mw * problem.on
        cuts = self._loss_cuts
        model = (
            LossyMilpModel(problem, pieces, mw, cuts) if cuts else MilpModel(problem, pieces, mw)
        )
        committable = model.builder.on_columns >= 0
        start = model.builder.on_columns[committable], self._counts(cutoff)[committable]
        for _ in range(_MAX_LINE_ROUNDS):
            program = self._with_fixed_blocks(model, gap)
            z, lower_bound, finished, callbacks = branch_and_cut(
                program, model.integer, limits, self._run, start
            )
            self.callbacks += callbacks
            if z is None or not model.separate(z):
                break
        if z is None:
            return MilpResult(None, None, lower_bound + model.constant, finished)
        if isinstance(model, LossyMilpModel):
            model.add_cuts(z)
        return MilpResult(
            *self._read(model, z, representative, on), lower_bound + model.constant, finished
        )

    def _with_fixed_states(self, cutoff: Cutoff, gap: float) -> tuple[Problem, Ints, Flags]:
        """Also each committable unit's representative, and the states that are fixed on."""
        problem = self._problem
        kind = self._kind
        representative = self._representative
        if kind is None or cutoff.on is None:
            return problem, representative, np.zeros(0, dtype=bool)
        on = cutoff.on[:, kind.units]
        if_off, if_on = self.reduced_costs(gap)
        must = on & (if_off > gap)
        may = on | (if_on <= gap)
        # Identical units get the freedom that any of them has.
        np.logical_and.at(must.T, representative, must.T.copy())
        np.logical_or.at(may.T, representative, may.T.copy())
        must, may = must[:, representative], may[:, representative]
        fixed = (must == may).all(axis=0)
        problem = kind.restricted(must, may).fixed(problem, must, fixed)
        if rest := on_off_kind(problem):
            problem = rest.aggregated(problem, ((~fixed).cumsum() - 1)[representative][~fixed])
        return problem, np.where(fixed, np.arange(len(representative)), representative), must

    def _counts(self, cutoff: Cutoff) -> Floats:
        counts = np.zeros(cutoff.mw.shape)
        if self._kind and cutoff.on is not None:
            columns = self._kind.units
            np.add.at(counts.T, columns[self._representative], cutoff.on.T[columns])
        return counts

    def _read(
        self, model: MilpModel, z: Floats, representative: Ints, fixed_on: Flags
    ) -> tuple[Floats, Flags | None]:
        mw = model.schedule(z)
        kind = self._kind
        if kind is None:
            return mw, None
        columns = kind.units
        on = np.ones(mw.shape, dtype=bool)
        free = model.builder.on_columns[:, columns] >= 0
        counts = np.where(free, model.counts(z)[:, columns], fixed_on)
        stops = np.rint(z[model.builder.stops[:, columns]]).astype(np.int64)
        on[:, columns] = kind.disaggregated(representative, counts, stops)
        mw[:, columns] = mw[:, columns[representative]] * on[:, columns]
        return mw, on

    def _with_fixed_blocks(self, model: MilpModel, gap: float) -> Program:
        """Blocks that meet in one row alone fill in order, so their reduced costs add up."""
        program = model.explicit()
        unit_period = model.pieces.unit_period
        duals = np.append(
            np.zeros(model.first_shared), model.problem.shared.padded(self._point.duals)
        )
        reduced = program.reduced_cost(Solution(program.lo, duals))
        alone = np.diff(program.matrix.indptr)[: len(unit_period)] == 1
        column = np.flatnonzero(
            alone & model.problem.linear.ravel()[unit_period] & (reduced[: len(unit_period)] != 0)
        )
        entry = program.matrix.indptr[column]
        premium = reduced[column] / program.matrix.data[entry]
        queue = 2 * program.matrix.indices[entry] + (premium > 0)
        ranked = np.lexsort((np.abs(premium), queue))
        column = column[ranked]
        queue = queue[ranked]
        reduced_cost = np.minimum(
            np.abs(reduced[column]) * (program.hi - program.lo)[column], 2 * gap
        )
        before = reduced_cost.cumsum() - reduced_cost
        before -= before[np.searchsorted(queue, queue)]
        fixed = column[before > gap]
        lo = program.lo.copy()
        hi = program.hi.copy()
        lo[fixed] = hi[fixed] = np.where(reduced[fixed] > 0, lo[fixed], hi[fixed])
        return replace(program, lo=lo, hi=hi)


def _within(pieces: Pieces, intervals: Records, mw: Floats) -> Pieces:
    """A unit-period that has intervals keeps what lies in them, or next to its power in `mw`."""
    if not len(intervals):
        return pieces
    unit_periods = np.unique(intervals["unit_period"])
    unit_period = np.append(intervals["unit_period"], unit_periods)
    lo = np.append(intervals["lo"], mw.ravel()[unit_periods]) - _INTERVAL_MARGIN_MW
    hi = np.append(intervals["hi"], mw.ravel()[unit_periods]) + _INTERVAL_MARGIN_MW
    pieces = cut_at(pieces, np.tile(unit_period, 2), np.append(lo, hi))
    middle = (pieces.segments["lo"] + pieces.segments["hi"])[:, None] / 2
    inside = (pieces.unit_period[:, None] == unit_period) & (lo <= middle) & (middle <= hi)
    return pieces.where(inside.any(axis=1) | ~np.isin(pieces.unit_period, unit_periods))
