"""Linear pieces for the search's program: the convex hull of each cost, near the prices."""

import numpy as np

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.lp.pieces import all_pieces, cut_at_reserve_kinks
from gridclear.solvers.milp.model import cut_smooth
from gridclear.solvers.model.curves import cost_at, emission_at
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.segments import SEGMENT, Pieces
from gridclear.solvers.model.tolerances import ZERO_MW

_SECANTS = 4  # for each smooth curve


def hull_pieces(problem: Problem) -> Pieces:
    """A curved cost becomes the lower convex hull of its breakpoints and of some points between."""
    unit_period, s = cut_smooth(all_pieces(problem, ~problem.linear), _SECANTS)
    unit_period = np.repeat(unit_period, 2)
    s = np.repeat(s, 2)
    mw = np.where(np.arange(len(s)) % 2, s["hi"], s["lo"])
    points = np.array([mw, cost_at(s, mw, 0.0, mw).value, emission_at(s, mw).value])
    while (above := _above_their_neighbours(problem, unit_period, points)).any():
        unit_period, points = unit_period[~above], points[:, ~above]
    # A line joins each point to the next. A point that is alone is joined to itself.
    has_next = np.diff(unit_period, append=-1) == 0
    left = np.flatnonzero(has_next | (np.diff(unit_period, prepend=-1) != 0))
    low, high = points[:, left], points[:, left + has_next[left]]
    lines = np.zeros(len(left), SEGMENT)
    lines["lo"], lines["hi"] = lines["block_lo"], lines["block_hi"] = low[0], high[0]
    slopes = (high[1:] - low[1:]) / np.maximum(high[0] - low[0], ZERO_MW)
    lines["c1"], lines["e1"] = slopes
    lines["c0"], lines["e0"] = low[1:] - slopes * low[0]
    curved = cut_at_reserve_kinks(problem, Pieces(unit_period[left], lines))
    return all_pieces(problem, problem.linear).joined(curved)


def _above_their_neighbours(problem: Problem, unit_period: Ints, points: Floats) -> Flags:
    """Of two points at one power, the dearer; if there is none such, those in a concave corner."""
    mw, cost = points[0], points[1] + problem.emission_price * points[2]
    same = np.diff(unit_period) == 0
    above = np.zeros(len(mw), dtype=bool)
    twice = np.flatnonzero(same & (np.diff(mw) <= ZERO_MW))
    above[twice + (cost[twice + 1] >= cost[twice])] = True
    if not len(twice):
        slopes = np.diff(cost) / np.where(same, np.diff(mw), 1.0)
        above[1:-1] = same[:-1] & same[1:] & (slopes[:-1] > slopes[1:])
    return above


def near_their_price(
    problem: Problem, pieces: Pieces, duals: Floats, schedules: list[Floats], margin: float
) -> Pieces:
    """A unit that is always on keeps the range of the schedules and of its pieces near a price."""
    unit_period, s = pieces
    prices = problem.shared.prices(duals)
    t, unit = np.divmod(unit_period, problem.shape[1])
    weight = problem.emission_price - prices.emission[t]
    earned = problem.unit_prices(prices, schedules[0]).ravel()[unit_period]
    over = s["c1"] + weight * s["e1"] - earned
    near = (over <= margin) & (over + prices.reserve[t] >= -margin)
    near |= (problem.stateful | problem.discrete)[unit]
    lo, hi = np.min(schedules, axis=0).ravel(), np.max(schedules, axis=0).ravel()
    np.minimum.at(lo, unit_period[near], s["lo"][near])
    np.maximum.at(hi, unit_period[near], s["hi"][near])
    return pieces.where(near | ((s["hi"] > lo[unit_period]) & (s["lo"] < hi[unit_period])))
