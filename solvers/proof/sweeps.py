"""A tighter floor than the dual's, which keeps each period's balance whole.

The dual lets one unit a period lie between two corners at no cost. Here each unit (a path through
time) and each period (a knapsack) holds a share of the cost of every level of power. A sweep visits
the periods in turn: it adds each unit's best costs before and after to its own, finds the
knapsack's least total through each level, and hands an equal part of that back to each unit. All
other shared rows are priced, at first at the dual's multipliers.

The grid loses no rigour. Any schedule is an average of schedules on the grid that keep each
balance, and of paths that keep the ramps rounded up, and costs joined by straight lines between the
levels lie below the true ones.
"""

import copy
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.model.names import LINES
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.run import Run
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.tolerances import DUST_MW, TINY
from gridclear.solvers.proof import ladders, levels
from gridclear.solvers.proof.dual import Dual, Response
from gridclear.solvers.proof.line_prices import LinePrices
from gridclear.solvers.proof.stand_in import StandIn


class Depth(NamedTuple):
    """Work is levels times sums in one sweep; a core does 1e10 a second."""

    first_work: float
    most_work: float
    least_gain: float  # the share of the gap that a grid must close for a finer one to follow


# To the end of a time limit; or just enough to leave little for branching.
THOROUGH, BRIEF = Depth(2e8, 6e9, -np.inf), Depth(1e7, 3e8, 0.2)
_MOST_LEVELS, _MOST_SUMS = 4_000_000, 40_000_000
_LEAST_LEVELS = 60  # of a typical cell on the first grid; with fewer it would only lose
# The grid is halved once so many sweeps have closed less than this share of the gap.
_SWEEPS, _LEAST_GAIN = 10, 0.03
# While line prices move, a new grid takes long to catch up, so the first is finer and stays longer.
_SWEEPS_WITH_LINES = 200
_ROUNDING_SHARE = 1e-10
_FINEST_STEP_MW = 100 * DUST_MW
# A cell is torn if levels this many apart cost the same, to within a share of the gap.
_TORN_LEVELS, _TIED = 8, 0.02


class Sweeps:
    """`step` visits one period. No schedule within its ranges costs less than `floor`."""

    def __init__(
        self, dual: Dual, response: Response, run: Run, around_mw: Floats, depth: Depth
    ) -> None:
        problem, self._run, duals = dual.problem, run, response.duals
        self._depth, self.floor = depth, run.floor
        self._stand_in = StandIn(dual, duals, around_mw) if len(problem.lossy) else None
        if self._stand_in:
            dual = self._stand_in.dual
            response = dual.respond(duals)
        self._problem, self._market = problem, dual.market(duals)[0]
        self._ranges = ladders.ladders_of(dual, duals, self._market, run.cost - response.floor)
        if self._stand_in:
            ladders.narrow_rest(self._ranges, self._stand_in)
        floors = dual.best_paths(self._market)[1][problem.units["from_bus"] < 0]
        self._constant = response.floor - floors.sum() - _ROUNDING_SHARE * np.abs(floors).sum()
        span_mw, unit = self._ranges["hi"] - self._ranges["lo"], self._ranges["unit"]
        self._step_mw = self._first_step_mw()
        moving = span_mw[(unit >= 0) & (problem.units["row"][unit] >= 0)]
        self.usable = ladders.all_rise(self._ranges) and bool(
            np.median(moving[moving > 0].tolist() or 0) >= _LEAST_LEVELS * self._step_mw
        )
        self._tables: levels.Tables | None = None
        # Links and losses weigh on the lines too, and their floors could not follow the prices.
        plain = depth is THOROUGH and (problem.share == 1).all() and not len(problem.lossy)
        on_lines = self.usable and plain and duals[problem.shared.rows_of(LINES)].any()
        self._lines = LinePrices(problem, duals) if on_lines else None
        self._step_mw /= 2 if on_lines else 1

    @staticmethod
    def suit(problem: Problem) -> bool:
        """Units must do no more than run."""
        units = problem.units
        return not (units["one_way"].any() or units["may_stop"].any() or problem.convex.all())

    def _first_step_mw(self) -> float:
        work = _work(self._ranges["hi"] - self._ranges["lo"]) / self._depth.first_work
        return float(2.0 ** np.ceil(np.log2(np.sqrt(work) + _FINEST_STEP_MW)))

    def _lay_grid(self) -> None:
        market, step_mw = self._market, self._step_mw
        grid, self._needed = ladders.with_levels(self._ranges, self._problem.demand_mw, step_mw)
        size, pieces = grid["last"].max(), market.cells["last"] - market.cells["first"]
        cost, over, reach = np.full(size, np.inf), np.zeros(size), np.zeros((2, size), np.int32)
        ladders.fill(
            market, grid, step_mw, np.empty((2 * int(pieces.max()) + 2, 5)), cost, over, reach
        )
        cost -= over
        share = cost - self._handed_over(grid) if self._tables else cost.copy()
        self._ladders = grid
        self._tables = levels.Tables(cost, share, np.zeros(size), np.zeros(size), reach)
        sums, most = (
            max(int(self._needed.max()), 0) + 1,
            int((grid["last"][:, -1] - grid["first"][:, 0]).max()),
        )
        self._sack = levels.Knapsack(
            np.zeros(most, np.int32),
            np.zeros((grid.shape[1] + 1, sums), np.int32),
            np.zeros((2, sums), np.int32),
            np.zeros(most, np.int64),
        )
        for t in reversed(range(len(grid))):
            levels.step(
                grid, self._needed, self._tables, self._sack, t, False, levels.Aim(0.0, 0.0, False)
            )
        self._visits, self._floors, self._gap_before = (
            0,
            list[float](),
            self._run.cost - self.floor,
        )

    def _handed_over(self, grid: Records) -> Floats:
        """The periods' shares on a finer grid. Any will do: a whole sweep precedes a floor."""
        assert self._tables
        cost, share, parts = self._tables.cost, self._tables.share, []
        for new, old in zip(grid.ravel(), self._ladders.ravel(), strict=True):
            kept = old["first"] + np.flatnonzero(share[old["first"] : old["last"]] < np.inf)
            old_mw = old["origin_mw"] + 2 * self._step_mw * (kept - old["first"])
            new_mw = new["origin_mw"] + self._step_mw * np.arange(new["last"] - new["first"])
            parts.append(
                np.interp(new_mw, old_mw, cost[kept] - share[kept]) if len(kept) else 0 * new_mw
            )
        return np.concatenate(parts)

    def _move_line_prices(self, t: int) -> None:
        """Only just before a visit: the floor takes the other periods to be as they were left."""
        if self._lines is None:
            return
        assert self._tables
        slopes, paid = self._lines.move(t)
        self._constant += paid
        self._market.linear[t] += slopes
        for ladder, slope in zip(self._ladders[t], slopes, strict=True):
            cost = self._tables.cost[ladder["first"] : ladder["last"]]
            cost += slope * (ladder["origin_mw"] + self._step_mw * np.arange(len(cost)))

    def _cheapest_mw(self, t: int) -> Floats:
        assert self._tables
        tables, own = self._tables, self._ladders[t]
        spans = (slice(ladder["first"], ladder["last"]) for ladder in own)
        best = [(tables.before[k] + tables.share[k] + tables.after[k]).argmin() for k in spans]
        return np.asarray(own["origin_mw"] + self._step_mw * np.array(best))

    def step(self) -> bool:
        """Returns True when no finer grid is left to gain on."""
        if self._tables is None:
            self._lay_grid()
        periods, run = len(self._ladders), self._run
        sweep, place = divmod(self._visits, periods)
        forward = sweep % 2 == 0
        t = place if forward else periods - 1 - place
        own = self._ladders[t]
        if not 0 <= self._needed[t] <= (own["last"] - own["first"] - 1).sum():
            self.floor = run.cost  # nothing within its ranges balances
            return True
        self._move_line_prices(t)
        aim = levels.Aim(run.cost - self._constant, max(run.cost - self.floor, TINY), sweep > 0)
        total = levels.step(self._ladders, self._needed, self._tables, self._sack, t, forward, aim)
        floor = min(self._constant + total, run.cost)
        if self._lines:
            self._lines.observe(t, self._cheapest_mw(t))
        self._visits += 1
        if total < np.inf and (
            self._visits < periods or (place < periods - 1 and floor < run.cost)
        ):
            return False
        self.floor = max(self.floor, floor)
        self._floors.append(max([floor, *self._floors[-1:]]))
        window = _SWEEPS_WITH_LINES if self._lines else min(_SWEEPS, 2 * periods - 1)
        if self.floor >= run.cost or len(self._floors) <= window:
            return self.floor >= run.cost
        gain = (self._floors[-1] - self._floors[-window - 1]) / max(
            run.cost - self._floors[-1], TINY
        )
        if gain > _LEAST_GAIN:
            return False
        if run.cost - self.floor > (1 - self._depth.least_gain) * self._gap_before:
            return True
        return not self._halve_grid() and gain < (_LEAST_GAIN**2 if self._depth is THOROUGH else 1)

    def _halve_grid(self) -> bool:
        """Over what is left of each ladder, unless that is too much work."""
        ranges = self._ranges_left()
        span = (ranges["hi"] - ranges["lo"]) / (self._step_mw / 2)
        if (
            _work(span) > self._depth.most_work
            or span.sum() > _MOST_LEVELS
            or span.sum(axis=1).max() * span.shape[1] > _MOST_SUMS
            or self._step_mw < _FINEST_STEP_MW
        ):
            return False
        self._ranges, self._step_mw = ranges, self._step_mw / 2
        self._lay_grid()
        return True

    def _living(self) -> Records:
        """Windows whose `cell` counts ladders."""
        if self._tables is None:
            flat = self._ranges.ravel()
            return np.array(
                list(zip(range(len(flat)), flat["lo"], flat["hi"], strict=True)), ladders.WINDOW
            )
        return ladders.windows_of(self._ladders, self._tables.share < np.inf, self._step_mw)

    def _ranges_left(self) -> Records:
        left, ranges = self._living(), self._ranges.copy()
        flat = ranges.ravel()
        flat["lo"][left["cell"][::-1]], flat["hi"][left["cell"]] = left["lo"][::-1], left["hi"]
        if self._stand_in:
            ladders.narrow_rest(ranges, self._stand_in)
        return ranges

    def windows(self) -> Records:
        """The ranges of power that a cheaper schedule keeps to, for the cells that have ladders."""
        left = self._living()
        t, place = np.divmod(left["cell"], self._ranges.shape[1])
        unit = self._ranges["unit"][t, place]
        left["cell"] = t * self._problem.shape[1] + unit
        return left[(unit >= 0) & (self.floor < self._run.cost)]

    def sides(self) -> list["Sweeps"]:
        """New sweeps below and above the middle of the most torn cell, if there is one."""
        assert self._tables
        total = self._tables.before + self._tables.share + self._tables.after
        tied = np.zeros(len(total), dtype=bool)
        for ladder in self._ladders[self._ladders["unit"] >= 0]:
            own = total[ladder["first"] : ladder["last"]]
            most = own.min() + _TIED * (self._run.cost - self.floor)
            near = ladder["first"] + np.flatnonzero(own <= most)
            tied[near[0] : near[-1] + 1] = True
        cell, lo, hi = max(
            ladders.windows_of(self._ladders, tied, self._step_mw), key=lambda w: w["hi"] - w["lo"]
        )
        if hi - lo < _TORN_LEVELS * self._step_mw:
            return []
        sides = [copy.copy(self), copy.copy(self)]
        for side, end in zip(sides, ("hi", "lo"), strict=True):
            side._ranges, side._tables = self._ranges_left(), None
            side._ranges.ravel()[end][cell] = (lo + hi) / 2
            side._step_mw = side._first_step_mw()
        return sides


def _work(span_mw: Floats) -> float:
    """Of one sweep, with levels 1 MW apart."""
    return float((span_mw.sum(axis=1) ** 2).sum())
