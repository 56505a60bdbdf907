"""Start-up decisions for HiGHS, with binaries for on, start and stop.

The rows are the tight ones that Knueven, Ostrowski and Watson (2020) survey: Rajan and Takriti's up
and down times, limits and blocks that shrink around a start or stop, and a column for each kind of
start. It takes what pglib-uc has: hours, and units that either may stop and make one offer of
blocks for the day, or have no ramps and hold all their headroom or none of it as reserve.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from benchmarks.peers.linear import Array, Blocks
from benchmarks.peers.matrix import Matrix, earlier
from benchmarks.racing import Found
from gridclear import Case


def prepare(case: Case, gap: float) -> Callable[[], Found]:
    matrix, blocks = Matrix(), Blocks.of(case)
    balance, reserve = matrix.rows(case.load_mw, case.load_mw), matrix.rows(case.reserve_mw, np.inf)
    free = ~case.commitment.decided[blocks.unit]
    taken = matrix.columns(blocks.lo_mw[free], blocks.hi_mw[free], blocks.price[free])
    matrix.add(balance[blocks.period[free]], 1, taken)
    # Where its reserve has no limit, a unit holds its headroom.
    holds = np.isinf(case.units.reserve_limit_mw[blocks.unit[free]])
    spare = matrix.columns(0, blocks.hi_mw[free][holds])
    matrix.rows(-np.inf, blocks.hi_mw[free][holds], (1, spare), (1, taken[holds]))
    matrix.add(reserve[blocks.period[free][holds]], 1, spare)
    for i in np.flatnonzero(case.commitment.decided):
        unit = Unit(matrix, case, int(i))
        matrix.add(balance, unit.min_mw, unit.on)
        matrix.add(balance, 1, unit.above)
        matrix.add(reserve, 1, unit.held)
    return matrix.solver(mip_rel_gap=gap)


class Unit:
    """One unit's columns and rows. Power is counted from its minimum up."""

    def __init__(self, matrix: Matrix, case: Case, i: int) -> None:
        book, rules, order = case.book, case.commitment, case.book.order_at[i, 0]
        self._matrix, self._hour = matrix, np.arange(case.periods)
        self.min_mw, self._span_mw = book.min_mw[order], book.max_mw[order] - book.min_mw[order]
        self._start_mw, self._stop_mw = (
            min(limit_mw[i] - self.min_mw, self._span_mw)
            for limit_mw in (rules.startup_limit_mw, rules.shutdown_limit_mw)
        )
        self._up_hours, self._down_hours = (
            max(math.ceil(hours[i]), 1) for hours in (rules.min_up_hours, rules.min_down_hours)
        )
        self._was_on, self._so_hours = bool(rules.initially_on[i]), rules.initial_hours[i]
        from_mw, size_mw, price = book.blocks[slice(*book.block_start[order : order + 2])].T
        starts = book.startups[slice(*book.startup_start[order : order + 2])]
        at_minimum = book.no_load_cost[order] + price @ np.clip(self.min_mw - from_mw, 0, size_mw)
        self._add_states(at_minimum, starts[-1, 1] if len(starts) else 0, book.must_run[order])
        self._add_warm_starts(starts)
        self._add_power(np.clip(from_mw + size_mw - self.min_mw, 0, self._span_mw), price)
        rise_mw, fall_mw = (
            min(ramp[i], self._span_mw)
            for ramp in (case.units.ramp_up_mw_per_hour, case.units.ramp_down_mw_per_hour)
        )
        self.held = matrix.columns(0, np.full(case.periods, case.units.reserve_limit_mw[i]))
        ramping = [self.above, self.held][: 1 + case.reserve_within_ramp]
        self._limit([self.above, self.held], 0, self._span_mw)
        self._add_ramps(ramping, rise_mw, fall_mw, case.units.initial_mw[i] - self.min_mw)

    def _add_states(self, hourly_cost: float, cold_cost: float, must_run: bool) -> None:
        matrix, was_on, ones = self._matrix, self._was_on, np.ones(len(self._hour))
        bound = self._hour + self._so_hours < (self._up_hours if was_on else self._down_hours)
        least, most = must_run | (bound & was_on), ~bound | was_on
        self.on = matrix.columns(least, most, hourly_cost, whole=True)
        self._start = matrix.columns(0, ones * (self._start_mw >= 0), cold_cost, whole=True)
        self._stop = matrix.columns(0, ones, whole=True)
        before = (self._hour == 0) * was_on
        terms = (1, self.on), (-1, earlier(self.on)), (-1, self._start), (1, self._stop)
        matrix.rows(before, before, *terms)
        matrix.rows(-np.inf, 0, (-1, self.on), *self._recent(self._start, 0, self._up_hours))
        matrix.rows(-np.inf, 1, (1, self.on), *self._recent(self._stop, 0, self._down_hours))

    def _recent(self, columns: Array, first: float, last: float) -> list[tuple[int, Array]]:
        lags = range(math.ceil(first), min(math.ceil(last), len(columns)))
        return [(1, earlier(columns, lag)) for lag in lags]

    def _add_warm_starts(self, starts: Array) -> None:
        """A start costs the coldest entry, less a rebate if a stop was recent enough."""
        matrix, rebates = self._matrix, []
        off_hours = self._hour + (math.inf if self._was_on else self._so_hours)
        for k, ((first, cost), (last, _)) in enumerate(pairwise(starts)):
            first = first if k else self._down_hours
            warm = matrix.columns(0, np.ones(len(off_hours)), cost - starts[-1, 1])
            carried = (first <= off_hours) & (off_hours < last)
            matrix.rows(-1.0 * carried, np.inf, (-1, warm), *self._recent(self._stop, first, last))
            rebates.append((1, warm))
        if rebates:
            matrix.rows(-np.inf, 0, (-1, self._start), *rebates)

    def _add_power(self, tops_mw: Array, prices: Array) -> None:
        matrix, zeros = self._matrix, np.zeros(len(self._hour))
        if len(prices) == 1:
            self.above = matrix.columns(zeros, self._span_mw, prices[0])
            return
        self.above = matrix.columns(zeros, self._span_mw)
        total = matrix.rows(0, 0, (-1, self.above))
        for (from_mw, to_mw), price in zip(pairwise([0, *tops_mw]), prices, strict=True):
            block = matrix.columns(zeros, to_mw - from_mw, price)
            matrix.add(total, 1, block)
            self._limit([block], from_mw, to_mw)

    def _limit(self, parts: list[Array], from_mw: float, to_mw: float) -> None:
        """The parts fill a range of output, less what a start or a stop puts out of reach."""
        start_cut, stop_cut = (
            to_mw - np.clip(mw, from_mw, to_mw) for mw in (self._start_mw, self._stop_mw)
        )
        cuts = {(start_cut, stop_cut)}
        if self._up_hours == 1:  # one hour may then be both the first and the last
            worse = max(start_cut, stop_cut)
            cuts = {(start_cut, worse - start_cut), (worse - stop_cut, stop_cut)}
        for at_start, at_stop in sorted(cuts):
            switches = (at_start, self._start), (at_stop, earlier(self._stop, -1))
            self._at_most(parts, to_mw - from_mw, *switches)

    def _at_most(self, parts: list[Array], mw: float, *less: tuple[float, Array]) -> Array:
        return self._matrix.rows(-np.inf, 0, (-mw, self.on), *((1, p) for p in parts), *less)

    def _add_ramps(self, parts: list[Array], rise_mw: float, fall_mw: float, was_mw: float) -> None:
        matrix, span_mw, first = self._matrix, self._span_mw, self._hour == 0
        known_mw = was_mw if self._was_on else 0.0
        lags = range(min(self._up_hours - 1, len(first)))
        if was_mw > self._stop_mw:
            matrix.rows(0, 0, (1, self._stop[:1]))
        if rise_mw < span_mw:
            matrix.rows(
                -np.inf,
                np.where(first, np.inf if math.isnan(known_mw) else known_mw, 0),
                *((1, part) for part in parts),
                (-1, earlier(self.above)),
                (-rise_mw, self.on),
                (rise_mw - self._start_mw, self._start),
            )
            # It climbs from a start for some hours, in which it cannot stop.
            cuts = [(span_mw - self._start_mw - k * rise_mw, earlier(self._start, k)) for k in lags]
            if len(cuts := [cut for cut in cuts if cut[0] > 0]) > 1:
                stop = span_mw - self._stop_mw, earlier(self._stop, -1)
                self._at_most(parts, span_mw, stop, *cuts)
        if fall_mw < span_mw:
            room_mw = np.inf if math.isnan(known_mw) else fall_mw * self._was_on - known_mw
            matrix.rows(
                -np.inf,
                np.where(first, room_mw, 0),
                (-1, self.above),
                (1, earlier(self.above)),
                (-fall_mw, earlier(self.on)),
                (fall_mw - self._stop_mw, self._stop),
            )
            cuts = [
                (span_mw - self._stop_mw - k * fall_mw, earlier(self._stop, -1 - k)) for k in lags
            ]
            if len(cuts := [cut for cut in cuts if cut[0] > 0]) > 1:
                start = span_mw - self._start_mw, self._start
                self._at_most([self.above], span_mw, start, *cuts)
