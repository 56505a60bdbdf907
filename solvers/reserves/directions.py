"""When a storage unit that offers reserve should charge, and when discharge: a dynamic program.

    best(t, after) = min over both directions and `before`  { best(t − 1, before) + cost }.

`before` and `after` are the states of charge at the ends of period t. In each direction the cost is
convex and piecewise linear in both. So the best `before` is a corner of the last function, or lies
on a line along which the cost bends or the power meets a limit. The new function is the lower
envelope of those candidates.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats
from gridclear.solvers.model.piecewise import (
    HI,
    LO,
    add,
    append,
    coefficients,
    lower_envelope,
    value,
)
from gridclear.solvers.model.tolerances import EXACT_MW
from gridclear.solvers.run.jit import compiled, inlined, kernel

_FIRST_ROWS = 10_000
_ROWS_PER_PIECE = 8  # for the terms of a candidate, their sums, and the envelope
_STRAIGHT = 1e-12  # relative to the money: a corner that is this shallow is only rounding
Range = tuple[float, float]


class Period(NamedTuple):
    """Each array is by direction, with charging first. Its rows have terms for (1, before, after).

    The cost is the highest of the planes `up` plus the highest of the planes `down`.
    """

    up: Floats
    down: Floats
    lines: Floats
    drain: Floats  # the least and the most by which the state of charge may fall


class Directions(NamedTuple):
    discharges: Flags
    cost: float
    work: int


def best_directions(periods: list[Period], soc: Range, final: float, money: float) -> Directions:
    """`money` is the size of the unit's costs and earnings, which sets what counts as rounding."""
    # Each function is a list of corners, with a state of charge and a cost.
    best = [np.array([[-EXACT_MW, 0.0], [EXACT_MW, 0.0]])]
    rows = np.empty((_FIRST_ROWS, 5))
    corners = np.empty((_FIRST_ROWS, 2))
    work = 0
    for period in periods:
        while (count := add_period(best[-1], period, soc, money, rows, corners)) < 0:
            rows, corners = np.empty((4 * len(rows), 5)), np.empty((4 * len(rows), 2))
        best.append(corners[:count].copy())
        work += (count + period.lines.shape[1]) * (count + period.up.size + period.down.size)

    ends = best[-1][:, 0].clip(min(final, best[-1][-1, 0]))
    costs = np.interp(ends, *best[-1].T)
    after = float(ends[costs.argmin()])
    discharges = np.zeros(len(periods), dtype=bool)
    for t in reversed(range(len(periods))):
        discharges[t], after = _step_back(best[t], periods[t], after)
    return Directions(discharges, float(costs.min()), work)


def _step_back(best: Floats, period: Period, after: float) -> tuple[bool, float]:
    """The direction, and the state of charge before it, that reach `after` at least cost."""
    constant, by_before, by_after = period.lines.transpose(2, 0, 1)
    on_lines = -(constant + by_after * after) / np.where(by_before != 0, by_before, np.inf)
    least, most = after + period.drain.T[:, :, None]
    wanted = np.hstack([on_lines, np.tile(best[:, 0], (2, 1))]).clip(least, most)
    before = wanted.clip(best[0, 0], best[-1, 0])
    points = np.stack(np.broadcast_arrays(1.0, before, after), axis=1)
    cost = np.interp(before, *best.T) + (period.up @ points).max(1) + (period.down @ points).max(1)
    missed = abs(before - before.clip(least, most))
    cost[missed > missed.min() + EXACT_MW] = np.inf
    direction, k = np.unravel_index(cost.argmin(), cost.shape)
    return bool(direction), float(before[direction, k])


@inlined
def _narrowed(after: Range, constant: float, slope: float, least: float, most: float) -> Range:
    """The part of a range on which a line lies between two limits."""
    if slope == 0:
        return after if least <= constant <= most else (after[0], after[0])
    one, two = (least - constant) / slope, (most - constant) / slope
    return max(after[0], min(one, two)), min(after[1], max(one, two))


@inlined
def _along(planes: Floats, k: int, constant: float, slope: float) -> tuple[float, float, float]:
    """A plane as a function of `after`, where `before` is `constant + slope · after`."""
    return planes[k, 0] + planes[k, 1] * constant, planes[k, 1] * slope + planes[k, 2], 0.0


@compiled
def _write_highest(
    planes: Floats, constant: float, slope: float, after: Range, rows: Floats, start: int
) -> int:
    at = after[0]
    line = _along(planes, 0, constant, slope)
    for k in range(len(planes)):
        other = _along(planes, k, constant, slope)
        if value(other, at) > value(line, at):
            line = other
    end = start
    while at < after[1]:
        following, until = line, after[1]
        for k in range(len(planes)):
            other = _along(planes, k, constant, slope)
            if other[1] > line[1] and (line[0] - other[0]) / (other[1] - line[1]) < until:
                following, until = other, (line[0] - other[0]) / (other[1] - line[1])
        end = append(rows, start, end, at, until, line)
        at, line = max(at, until), following
    return end


@compiled
def _write_best(
    best: Floats, constant: float, slope: float, after: Range, rows: Floats, start: int
) -> int:
    end = start
    for step in range(len(best) - 1):
        k = step if slope >= 0 else len(best) - 2 - step
        lo, hi = _narrowed(after, constant, slope, best[k, 0], best[k + 1, 0])
        if lo < hi:
            rise = (best[k + 1, 1] - best[k, 1]) / (best[k + 1, 0] - best[k, 0])
            line = best[k, 1] + rise * (constant - best[k, 0]), rise * slope, 0.0
            end = append(rows, start, end, lo, hi, line)
            after = hi, after[1]
    return end


@compiled
def _write_corners(rows: Floats, size: int, money: float, corners: Floats) -> int:
    """The function is continuous, so where rounding leaves a jump, its lower side counts."""
    count = 0
    for k in range(size + 1):
        left, right = max(k - 1, 0), min(k, size - 1)
        soc = rows[k, LO] if k < size else rows[left, HI]
        cost = min(value(coefficients(rows, left), soc), value(coefficients(rows, right), soc))
        while count > 1:
            first, middle = corners[count - 2], corners[count - 1]
            chord = first[1] + (cost - first[1]) * (middle[0] - first[0]) / (soc - first[0])
            if abs(middle[1] - chord) > _STRAIGHT * (money + abs(chord)):
                break
            count -= 1
        corners[count, 0], corners[count, 1] = soc, cost
        count += 1
    return count


def _example() -> tuple[Any, ...]:
    table = np.zeros((1, 1))
    return (
        table,
        Period(table[None], table[None], table[None], table),
        (0.0, 0.0),
        0.0,
        table,
        table,
    )


@kernel(_example)
def add_period(
    best: Floats, period: Period, soc: Range, money: float, rows: Floats, corners: Floats
) -> int:
    """Writes the next function's corners. Returns their count, or -1 if `rows` is too short."""
    size = 0
    for direction in range(2):
        up, down, lines = period.up[direction], period.down[direction], period.lines[direction]
        least, most = period.drain[direction, 0], period.drain[direction, 1]
        for k in range(len(lines) + len(best)):
            if _ROWS_PER_PIECE * (size + len(best) + len(up) + len(down)) > len(rows):
                return -1
            if k >= len(lines):
                constant, slope = best[k - len(lines), 0], 0.0
            else:
                constant, slope = -lines[k, 0] / lines[k, 1], -lines[k, 2] / lines[k, 1]
            if not math.isfinite(constant + slope):
                continue
            after = _narrowed(soc, constant, slope, best[0, 0], best[-1, 0])
            after = _narrowed(after, constant, slope - 1, least, most)
            if after[0] >= after[1]:
                continue
            first = _write_highest(up, constant, slope, after, rows, size)
            second = _write_highest(down, constant, slope, after, rows, first)
            cost = add(rows, (size, first), (first, second), second)
            so_far = _write_best(best, constant, slope, after, rows, cost)
            total = add(rows, (second, cost), (cost, so_far), so_far)
            end = lower_envelope(rows, (0, size), (so_far, total), total)
            size = 0
            for row in range(total, end):
                size = append(rows, 0, size, rows[row, LO], rows[row, HI], coefficients(rows, row))
    return _write_corners(rows, size, money, corners)
