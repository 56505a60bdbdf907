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

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.model.names import LINES
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.run import Run
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.tolerances import DUST_MW
from gridclear.solvers.proof import levels
from gridclear.solvers.proof.dual import Dual, Response
from gridclear.solvers.proof.line_prices import LinePrices

# Levels times sums in one sweep: on the first grid, and the most on any. A core does 1e10 a second.
_FIRST_WORK, _MOST_WORK = 2e8, 6e9
_MOST_LEVELS, _MOST_SUMS = 4_000_000, 40_000_000
_LEAST_LEVELS = 60  # of a typical cell on the first grid; with fewer it would only lose
# The grid is halved once so many sweeps have closed less than this share of the gap.
_SWEEPS, _LEAST_GAIN = 10, 0.03
# While line prices move, a new grid takes long to catch up, so the first is finer and stays longer.
_SWEEPS_WITH_LINES = 200
_ROUNDING_SHARE = 1e-10
_ON_LEVEL = 1e-9


class Sweeps:
    """`step` visits one period."""

    def __init__(self, dual: Dual, response: Response, run: Run) -> None:
        problem, self._run = dual.problem, run
        self._problem, self._market = problem, dual.market(response.duals)[0]
        self._units = np.flatnonzero(problem.share)
        floors = dual.best_paths(self._market)[1][self._units]
        self._constant = response.floor - floors.sum() - _ROUNDING_SHARE * np.abs(floors).sum()
        self._lo, self._hi = problem.lo[:, self._units].copy(), problem.hi[:, self._units].copy()
        self._narrow_slack(run.cost - response.floor)
        self._step_mw = 2.0 ** np.ceil(
            np.log2(np.sqrt(_work(self._lo, self._hi) / _FIRST_WORK) + DUST_MW)
        )
        moving = (self._hi - self._lo)[:, problem.units["row"][self._units] >= 0]
        self.usable = bool(
            np.median(moving[moving > 0].tolist() or 0) >= _LEAST_LEVELS * self._step_mw
        )
        self._tables: levels.Tables | None = None
        # A link is in no knapsack, so its floor could not follow the prices.
        priced = response.duals[problem.shared.rows_of(LINES)].any()
        on_lines = self.usable and priced and problem.share.all()
        self._lines = LinePrices(problem, response.duals) if on_lines else None
        self._step_mw /= 2 if on_lines else 1

    @staticmethod
    def suit(problem: Problem) -> bool:
        """Units must do no more than run, and each MW must count the same."""
        plain = not (problem.units["one_way"].any() or problem.units["may_stop"].any())
        return plain and not (
            len(problem.lossy) or problem.units["b0"].any() or problem.convex.all()
        )

    def _narrow_slack(self, gap: float) -> None:
        """Unserved and surplus energy can go only as far as the gap pays for."""
        problem, slack = self._problem, self._problem.units["row"][self._units] < 0
        columns = self._units[slack]
        slope = (
            problem.segments["c1"][problem.cells["first"][:, columns]]
            + self._market.linear[:, columns]
        )
        reach_mw = gap / np.maximum(np.abs(slope), DUST_MW)
        lo, hi = self._lo[:, slack], self._hi[:, slack]
        self._lo[:, slack] = np.where(slope < 0, np.maximum(lo, hi - reach_mw), lo)
        self._hi[:, slack] = np.where(slope > 0, np.minimum(hi, lo + reach_mw), hi)

    def _lay_grid(self) -> None:
        step_mw, demand_mw, cells = (
            self._step_mw,
            self._problem.demand_mw,
            self._problem.cells[:, self._units],
        )
        origin_mw = np.floor(self._lo / step_mw) * step_mw
        # One unit's levels are shifted, so that some sum of levels is the demand.
        widest = (self._hi - self._lo).sum(axis=0).argmax()
        origin_mw[:, widest] -= -demand_mw % step_mw
        self._needed = np.rint((demand_mw - origin_mw.sum(axis=1)) / step_mw).astype(np.int64)
        counts = (
            np.maximum(np.ceil((self._hi + DUST_MW - origin_mw) / step_mw), 1).astype(np.int64) + 1
        )
        ladders, moved_mw = (
            np.zeros(counts.shape, levels.LADDER),
            np.diff(origin_mw, axis=0, prepend=origin_mw[:1]),
        )
        ladders["unit"], ladders["origin_mw"], ladders["last"] = (
            self._units,
            origin_mw,
            counts.cumsum().reshape(counts.shape),
        )
        ladders["first"] = ladders["last"] - counts
        for way, sign in (("up", -1), ("down", 1)):
            ladders[way] = np.ceil((cells[way] + sign * moved_mw) / step_mw - _ON_LEVEL).clip(
                max=2 * counts.max()
            )
        cost, over = np.full(counts.sum(), np.inf), np.zeros(counts.sum())
        pieces = self._market.cells["last"] - self._market.cells["first"]
        levels.sample(
            self._market, ladders, step_mw, np.empty((2 * int(pieces.max()) + 2, 5)), cost, over
        )
        cost -= over
        share = cost - self._handed_over(ladders) if self._tables else cost.copy()
        self._ladders, self._tables = ladders, levels.Tables(cost, share, *np.zeros((2, len(cost))))
        sums, most = int(self._needed.max()) + 1, int(counts.sum(axis=1).max())
        whole = (
            np.zeros(shape, np.int32) for shape in (most, (counts.shape[1] + 1, sums), (2, sums))
        )
        self._sack = levels.Knapsack(*whole, np.zeros(most, np.int64))  # type: ignore[call-arg,arg-type]
        for t in reversed(range(len(ladders))):
            levels.step(ladders, self._needed, self._tables, self._sack, t, False, False, 0.0)
        self._visits, self._floors = 0, list[float]()

    def _handed_over(self, ladders: Records) -> Floats:
        """The periods' shares on a finer grid. Any will do: a whole sweep precedes a floor."""
        assert self._tables
        cost, share, parts = self._tables.cost, self._tables.share, []
        for new, old in zip(ladders.ravel(), self._ladders.ravel(), strict=True):
            kept = old["first"] + np.flatnonzero(cost[old["first"] : old["last"]] < np.inf)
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
        tables, ladders = self._tables, self._ladders[t]
        spans = (slice(ladder["first"], ladder["last"]) for ladder in ladders)
        best = [(tables.before[k] + tables.share[k] + tables.after[k]).argmin() for k in spans]
        return np.asarray(ladders["origin_mw"] + self._step_mw * np.array(best))

    def step(self) -> bool:
        """Returns True when no finer grid is left to gain on."""
        if self._tables is None:
            self._lay_grid()
        periods, run = len(self._ladders), self._run
        sweep, place = divmod(self._visits, periods)
        forward = sweep % 2 == 0
        t = place if forward else periods - 1 - place
        self._move_line_prices(t)
        ceiling = run.cost - self._constant
        floor = self._constant + levels.step(
            self._ladders, self._needed, self._tables, self._sack, t, forward, True, ceiling
        )
        if self._lines:
            self._lines.observe(t, self._cheapest_mw(t))
        self._visits += 1
        if self._visits < periods:
            return False
        if place < periods - 1 and floor < run.cost:
            return False
        run.report(floor=floor)
        floor = max([floor, *self._floors[-1:]])
        self._floors.append(floor)
        window = _SWEEPS_WITH_LINES if self._lines else min(_SWEEPS, 2 * periods - 1)
        since = self._floors[-window - 1 :]
        if (
            run.gap_closed
            or len(since) <= window
            or floor - since[0] > _LEAST_GAIN * (run.cost - floor)
        ):
            return run.gap_closed
        span = (self._hi - self._lo) / (self._step_mw / 2)
        if (
            _work(0 * span, span) > _MOST_WORK
            or span.sum() > _MOST_LEVELS
            or span.sum(axis=1).max() * span.shape[1] > _MOST_SUMS
        ):
            return bool(floor - since[0] < _LEAST_GAIN**2 * (run.cost - floor))
        self._step_mw /= 2
        self._lay_grid()
        return False


def _work(lo: Floats, hi: Floats) -> float:
    """Of one sweep, with levels 1 MW apart."""
    return float(((hi - lo).sum(axis=1) ** 2).sum())
