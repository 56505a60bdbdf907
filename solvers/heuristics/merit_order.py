"""Merit-order dispatch: the fallback for when a strict time limit allows nothing better.

Each period is cleared alone by its merit order, which gives its price, a bound, and a schedule that
may break ramps. Passes through time then follow that schedule as far as the ramps allow.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats, spans
from gridclear.solvers.model.names import REQUIREMENTS
from gridclear.solvers.model.outcome import Prices
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.tolerances import EXACT_MW, FEASIBLE_MW, TINY, ZERO_MW
from gridclear.solvers.run import Run

_ROUNDING_MARGIN = 1e-11  # what the bound gives away, relative to its terms
_CURVE_PARTS = 8  # a curve enters the merit order as so many blocks
# How far each try goes from the proportional dispatch toward the merit order.
_TOWARD_MERIT = (1.0, 0.7, 0.4, 0.0)


class MeritOrder(NamedTuple):
    """`lower_bound` may be minus infinity."""

    mw: Floats
    prices: Prices
    lower_bound: float


def merit_order(problem: Problem) -> MeritOrder:
    """Valve-point terms and exponentials are left out, as they only add to the cost."""
    periods, units = problem.shape
    s = problem.segments
    shared = problem.shared
    unit_period, row = spans(problem.order_start, problem.order_at.ravel())
    c0, c1, c2 = ((s[f"c{k}"] + problem.emission_price * s[f"e{k}"])[row] for k in range(3))
    lo, hi = (
        end.ravel()[unit_period].clip(s["lo"][row], s["hi"][row])
        for end in (problem.lo, problem.hi)
    )
    mw = problem.lo.copy()
    price = np.zeros(periods)
    needed_mw = -problem.surplus_mw(mw)
    ends = np.searchsorted(unit_period, np.arange(periods + 1) * units)
    moves = (hi > lo) & (problem.delivery_factor > 0)[unit_period % units]
    for t in range(periods):
        if len(own := ends[t] + np.flatnonzero(moves[ends[t] : ends[t + 1]])):
            parts = _CURVE_PARTS if c2[own].any() else 1
            size_mw = (hi[own] - lo[own]) / parts
            middles = np.arange(parts)[:, None] + 0.5
            slopes = (c1[own] + 2 * c2[own] * (lo[own] + middles * size_mw)).ravel()
            rank = np.argsort(slopes, kind="stable")
            size_mw = size_mw[rank % len(own)]
            unit = unit_period[own][rank % len(own)] % units
            taken_mw = (needed_mw[t] - size_mw.cumsum() + size_mw).clip(0.0, size_mw)
            mw[t] += np.bincount(unit, taken_mw, units)
            price[t] = slopes[rank[max(int(np.count_nonzero(taken_mw)) - 1, 0)]]

    duals = shared.equality * price[shared.period]
    c1 -= problem.unit_prices(shared.prices(duals), mw).ravel()[unit_period]
    vertex = (-c1 / np.maximum(2 * c2, np.sqrt(TINY))).clip(lo, hi)
    least = np.minimum.reduce([c0 + (c1 + c2 * p) * p for p in (lo, hi, vertex)])
    terms = np.append(
        np.minimum.reduceat(least, np.flatnonzero(np.diff(unit_period, prepend=-1))), 0.0
    )
    terms[-1] = duals @ shared.demand
    lower_bound = terms.sum() - _ROUNDING_MARGIN * np.abs(terms).sum()
    valid = not (len(problem.lossy) or problem.discrete.any() or (s["e_scale"] < 0).any())
    unset = np.zeros((periods, shared.layout.buses), dtype=bool)
    note = (
        "The time limit came before any prices were found. Those published are each period's "
        "merit order alone, without ramp limits, reserve or lines, and lost opportunity costs "
        "are left at 0."
    )
    prices = Prices(duals, unset, note=note, merit_order_only=True)
    return MeritOrder(mw, prices, float(lower_bound) if valid else -np.inf)


def merit_order_prices(problem: Problem, run: Run) -> Prices:
    """For a schedule that has no dual function yet. Reports the bound at them, if there is one."""
    merit = merit_order(problem)
    run.progress.report(lower_bound=merit.lower_bound)
    return replace(merit.prices, dual_gap=run.progress.cost - merit.lower_bound)


def proportional_dispatch(problem: Problem) -> Floats:
    """All units at the same fraction of their range, which asks the least of their ramps."""
    short = -problem.surplus_mw(problem.lo)
    spare = problem.surplus_mw(problem.hi)
    fraction = np.clip(short / np.maximum(short + spare, EXACT_MW), 0.0, 1.0)
    return np.asarray(problem.lo + fraction[:, None] * (problem.hi - problem.lo))


def merit_order_schedule(
    problem: Problem, merit_mw: Floats, run: Run
) -> tuple[Floats, float] | None:
    """A feasible schedule with its cost, if one of a few tries is. Storage and links stay idle."""
    even = proportional_dispatch(problem)
    without_awards = problem.shared.without(REQUIREMENTS) if problem.products else problem.shared
    best = None
    keeping_mw = problem.reserve_kink_mw.clip(problem.lo, problem.hi)
    tries = [(toward, keeping_mw) for toward in _TOWARD_MERIT]
    if problem.reserve_mw.any():
        # At first, units keep their reserve only around the periods that would lack it.
        lacking = problem.available_reserve_mw(merit_mw).sum(axis=1) < problem.reserve_mw
        hour = min(round(1 / problem.hours), len(lacking))
        around = np.convolve(lacking, np.ones(2 * hour + 1))[hour : hour + len(lacking)] > 0
        tries.insert(0, (1.0, np.where(around[:, None], keeping_mw, problem.hi)))
    for toward, first_mw in tries:
        if best is None:
            run.check()
        mw = _followed(problem, np.minimum(even + toward * (merit_mw - even), first_mw), first_mw)
        if without_awards.penalty_and_violation(problem.totals_of(mw, 0 * mw))[1] > FEASIBLE_MW:
            continue
        if (score := problem.score(mw)).feasible:
            if best is None or score.cost < best[1]:
                best = mw, score.cost
            if np.abs(mw[:, problem.is_imbalance]).max(initial=0.0) <= ZERO_MW:
                break
    return best


def _followed(problem: Problem, target_mw: Floats, first_mw: Floats) -> Floats:
    """A pass forward cannot see a steep rise coming; one backward prepares for it."""
    ordinary = ~(problem.is_imbalance | problem.stateful | (problem.delivery_factor <= 0))
    mw = np.where(ordinary, target_mw, 0.0)
    for direction, sheds in ((1, False), (-1, False), (1, True)):
        _pass_through_time(
            problem, mw, first_mw, direction, (ordinary, problem.is_imbalance & sheds)
        )
        if np.abs(problem.surplus_mw(mw)).max() <= ZERO_MW:
            break
    return mw


def _pass_through_time(
    problem: Problem, mw: Floats, first_mw: Floats, direction: int, movers: tuple[Flags, Flags]
) -> None:
    """Period by period within the ramps, each imbalance shared among the units by their room.

    No unit rises past `first_mw` until all have reached it, and the second movers come last.
    """
    delivery_factor = problem.delivery_factor
    fall, rise = (problem.unit_periods["down"], problem.unit_periods["up"])[::direction]
    for t in range(len(mw))[::direction]:
        now = mw[t]
        lo = problem.lo[t]
        hi = problem.hi[t]
        if 0 <= t - direction < len(mw):
            done = mw[t - direction]
            step = max(t, t - direction)
            lo, hi = (done - fall[step]).clip(lo, hi), (done + rise[step]).clip(lo, hi)
        now.clip(lo, hi, out=now)
        first = np.maximum(np.minimum(first_mw[t], hi), now)
        for moving, most_mw in ((movers[0], first), (movers[0], hi), (movers[1], hi)):
            if abs(short_mw := problem.demand_mw[t] - now @ delivery_factor) > EXACT_MW:
                room = ((most_mw if short_mw > 0 else lo) - now) * moving
                now += room * min(abs(short_mw) / max(abs(room @ delivery_factor), EXACT_MW), 1.0)
