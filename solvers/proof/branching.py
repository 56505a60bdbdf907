"""Branching: the market as a mixed-integer program, made small by what the prices rule out.

A schedule costs the dual's floor plus every unit's regret at the prices. So in one that is cheaper
than the best known, no regret exceeds the gap, and any choice with more is fixed for good. With a
smaller allowance, what is left is a neighbourhood to search, and proves nothing.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.run import Run
from gridclear.solvers.model.segments import Pieces, Records
from gridclear.solvers.model.tolerances import DUST_MW
from gridclear.solvers.programs.branch_and_cut import Limits, branch_and_cut
from gridclear.solvers.programs.lossy import Lossy, Squares
from gridclear.solvers.programs.mixed import Mixed, arches, below, cut, smooth
from gridclear.solvers.programs.pieces import whole_cells
from gridclear.solvers.programs.program import Program, Solution
from gridclear.solvers.proof.dual import Dual, Response
from gridclear.solvers.proof.ladders import WINDOW
from gridclear.solvers.units.stoppable import stoppable_of
from gridclear.solvers.units.twins import first_twins, merged, shared_out

_TANGENTS = 2  # parts of a smooth curve at first; more are cut where solutions lie
_MOST_PIECES = 400_000  # beyond these HiGHS would not finish even its first LP
_MOST_LINE_ROUNDS = 10
_WINDOW_MARGIN_MW = 1e3 * DUST_MW  # narrower pieces would be lost in HiGHS's tolerances


class Best(NamedTuple):
    """The schedule to beat."""

    cost: float
    mw: Floats
    on: Flags | None


class Scope(NamedTuple):
    """What a search may change. The default is all that can matter."""

    regret: float = math.inf  # the most of a unit's change of state, for each MW of its size
    periods: slice = slice(None)  # in which states may change
    margin: float = math.inf  # blocks further than this from their price stay as they are


class Found(NamedTuple):
    """`floor` holds for the scope. `mw` and `on` are None if there is nothing new."""

    mw: Floats | None
    on: Flags | None
    floor: float
    finished: bool


class Branching:
    def __init__(self, dual: Dual, response: Response, mixed_mw: Floats, run: Run) -> None:
        self._mixed_mw = mixed_mw
        self._dual, self._problem, self._response, self._run = dual, dual.problem, response, run
        self._stoppable = kind = stoppable_of(dual.problem)
        self._first = first_twins(dual.problem, kind) if kind else np.zeros(0, np.int64)
        self._size_mw = np.maximum(
            dual.problem.hi[:, kind.units if kind else slice(0)].max(axis=0), DUST_MW
        )
        self._regrets: tuple[float, Floats] | None = None
        self._cuts = np.zeros(0, np.int64), np.zeros(0)
        self._squares = Squares(dual.problem) if Squares.suit(dual.problem) else None
        self.windows = np.zeros(0, WINDOW)  # the only ranges in which some cells need be tried
        self.questions = 0  # that HiGHS has asked so far, as a measure of its work

    def regrets(self, gap: float) -> Floats:
        """Of being off and of being on, by period and unit that can stop."""
        assert self._stoppable
        if self._regrets is None or self._regrets[0] < gap:
            self._regrets = (
                gap,
                self._stoppable.regrets(self._dual.market(self._response.duals)[0], gap),
            )
        return self._regrets[1]

    def _flips(self, best: Best) -> Floats:
        """The regret of changing each state of the best schedule."""
        assert self._stoppable and best.on is not None
        if_off, if_on = self.regrets(best.cost - self._response.floor)
        return np.asarray(np.where(best.on[:, self._stoppable.units], if_off, if_on))

    @property
    def gives_floors(self) -> bool:
        """Too many losses are taken as their tangent, which is no floor."""
        return bool(self._squares or not len(self._problem.lossy))

    def states_in_doubt(self, best: Best) -> int:
        """Of units and periods, twins counting once."""
        if self._stoppable is None:
            return 0
        return int(
            (self._flips(best)[:, np.unique(self._first)] <= best.cost - self._response.floor).sum()
        )

    def regret_that_frees(self, best: Best, periods: slice, count: int) -> float:
        regrets = np.sort((self._flips(best) / self._size_mw)[periods], axis=None)
        return float(regrets[min(count, len(regrets) - 1)])

    def refine(self, mw: Floats) -> None:
        """From now on the program's costs are the true ones at this schedule."""
        cell = np.flatnonzero(~self._problem.linear)
        twin = np.arange(mw.shape[1])
        if self._stoppable:
            twin[self._stoppable.units] = twin[self._stoppable.units][self._first]
        leader = cell - cell % len(twin) + twin[cell % len(twin)]
        self._cuts = np.append(self._cuts[0], leader), np.append(self._cuts[1], mw.ravel()[cell])

    def solve(
        self,
        best: Best,
        scope: Scope,
        limits: Limits,
        until: float | None = None,
        *,
        sub_searches: bool = True,
    ) -> Found:
        gap = max(best.cost - self._response.floor, 0.0)
        problem, first, on = self._narrowed(best, scope, gap)
        pieces = whole_cells(problem, np.ones(problem.shape, dtype=bool))
        pieces = _within(pieces, self.windows, best.mw)
        if len(pieces.cell) + arches(pieces).sum() > _MOST_PIECES:
            return Found(None, None, -math.inf, False)
        pieces = below(problem, cut(smooth(pieces, _TANGENTS), *self._cuts))
        mw = best.mw if problem.on is None else best.mw * problem.on
        pieces = self._near_their_price(problem, pieces, mw, scope)
        whole = self._squares if scope == Scope() else None
        model = Lossy(problem, pieces, mw, whole) if whole else Mixed(problem, pieces, mw)
        switched = model.sketch.switches >= 0
        start = model.sketch.switches[switched], self._counts(best)[switched]
        for _ in range(_MOST_LINE_ROUNDS):
            program = self._by_merit_order(model, gap)
            z, floor, finished, questions = branch_and_cut(
                program, model.integer, limits, self._run, start, until, sub_searches=sub_searches
            )
            self.questions += questions
            if z is None or not model.watch(z):
                break
        if z is None:
            return Found(None, None, floor + model.constant, finished)
        if isinstance(model, Lossy):
            model.learn(z)
        return Found(*self._read(model, z, first, on), floor + model.constant, finished)

    def _narrowed(self, best: Best, scope: Scope, gap: float) -> tuple[Problem, Ints, Flags]:
        """Also the first twin of each unit that can stop, and the states that are fixed on."""
        problem, kind, first = self._problem, self._stoppable, self._first
        if kind is None or best.on is None:
            return problem, first, np.zeros(0, dtype=bool)
        on, (if_off, if_on) = best.on[:, kind.units], self.regrets(gap)
        outside = np.ones((len(on), 1), dtype=bool)
        outside[scope.periods] = False
        most = np.minimum(scope.regret * self._size_mw, gap)
        must, may = (
            on & (outside | (if_off > most)),
            on | (~outside & (if_on <= most)),
        )
        # Twins get the freedom that any of them has.
        np.logical_and.at(must.T, first, must.T.copy())
        np.logical_or.at(may.T, first, may.T.copy())
        must, may = must[:, first], may[:, first]
        fixed = (must == may).all(axis=0)
        problem = kind.held(must, may).settled(problem, must, fixed)
        return (
            merged(problem, ((~fixed).cumsum() - 1)[first][~fixed]),
            np.where(fixed, np.arange(len(first)), first),
            must,
        )

    def _counts(self, best: Best) -> Floats:
        counts = np.zeros(best.mw.shape)
        if self._stoppable and best.on is not None:
            columns = self._stoppable.fleet.rules["unit"]
            np.add.at(counts.T, columns[self._first], best.on.T[columns])
        return counts

    def _read(
        self, model: Mixed, z: Floats, first: Ints, fixed_on: Flags
    ) -> tuple[Floats, Flags | None]:
        mw, kind = model.schedule(z), self._stoppable
        if kind is None:
            return mw, None
        columns, on = kind.fleet.rules["unit"], np.ones(mw.shape, dtype=bool)
        free = model.sketch.switches[:, columns] >= 0
        counts = np.where(free, model.counts(z)[:, columns], fixed_on)
        stops = np.rint(z[model.sketch.stops[:, columns]]).astype(np.int64)
        on[:, columns] = shared_out(kind, first, counts, stops)
        mw[:, columns] = mw[:, columns[first]] * on[:, columns]
        return mw, on

    def _near_their_price(
        self, problem: Problem, pieces: Pieces, mw: Floats, scope: Scope
    ) -> Pieces:
        """Running units keep the blocks from their power to the furthest that is near its price."""
        if (margin := scope.margin) == math.inf:
            return pieces
        (cell, s), prices = pieces, problem.shared.prices(self._response.duals)
        t = cell // problem.shape[1]
        weight = problem.emission_price - prices.emission[t]
        over = s["c1"] + weight * s["e1"] - problem.cell_prices(prices, mw).ravel()[cell]
        near = (over <= margin) & (over + prices.reserve[t] >= -margin)
        in_doubt = np.tile(problem.units["one_way"], (len(mw), 1))
        if kind := stoppable_of(problem):
            steady = np.pad(kind.fleet.slots["must"], ((1, 1), (0, 0)), "edge")
            in_doubt[:, kind.units] = ~(steady[:-2] & steady[1:-1] & steady[2:]) | (
                kind.fleet.rules["count"] > 1
            )
        near |= in_doubt.ravel()[cell]
        lo, hi = np.minimum(mw, self._mixed_mw).ravel(), np.maximum(mw, self._mixed_mw).ravel()
        np.minimum.at(lo, cell[near], s["lo"][near])
        np.maximum.at(hi, cell[near], s["hi"][near])
        first, end, _ = scope.periods.indices(len(mw))
        inside = ((first - 2 <= t) & (t < end + 2)) | in_doubt.ravel()[cell]
        return pieces.where(inside & (near | ((s["hi"] > lo[cell]) & (s["lo"] < hi[cell]))))

    def _by_merit_order(self, model: Mixed, gap: float) -> Program:
        """Blocks that meet in one row alone fill in order, so their regrets add up."""
        program, cell = model.explicit(), model.pieces.cell
        duals = np.append(
            np.zeros(model.first_shared), model.problem.shared.padded(self._response.duals)
        )
        reduced = program.reduced_cost(Solution(program.lo, duals))
        alone = np.diff(program.matrix.indptr)[: len(cell)] == 1
        column = np.flatnonzero(
            alone & model.problem.linear.ravel()[cell] & (reduced[: len(cell)] != 0)
        )
        entry = program.matrix.indptr[column]
        pull = reduced[column] / program.matrix.data[entry]
        queue = 2 * program.matrix.indices[entry] + (pull > 0)
        ranked = np.lexsort((np.abs(pull), queue))
        column, queue = column[ranked], queue[ranked]
        regret = np.minimum(np.abs(reduced[column]) * (program.hi - program.lo)[column], 2 * gap)
        before = regret.cumsum() - regret
        before -= before[np.searchsorted(queue, queue)]
        fixed, lo, hi = column[before > gap], program.lo.copy(), program.hi.copy()
        lo[fixed] = hi[fixed] = np.where(reduced[fixed] > 0, lo[fixed], hi[fixed])
        return replace(program, lo=lo, hi=hi)


def _within(pieces: Pieces, windows: Records, mw: Floats) -> Pieces:
    """A cell that has windows keeps what lies in them, or next to its power in `mw`."""
    if not len(windows):
        return pieces
    cells = np.unique(windows["cell"])
    cell = np.append(windows["cell"], cells)
    lo = np.append(windows["lo"], mw.ravel()[cells]) - _WINDOW_MARGIN_MW
    hi = np.append(windows["hi"], mw.ravel()[cells]) + _WINDOW_MARGIN_MW
    pieces = cut(pieces, np.tile(cell, 2), np.append(lo, hi))
    middle = (pieces.segments["lo"] + pieces.segments["hi"])[:, None] / 2
    inside = (pieces.cell[:, None] == cell) & (lo <= middle) & (middle <= hi)
    return pieces.where(inside.any(axis=1) | ~np.isin(pieces.cell, cells))
