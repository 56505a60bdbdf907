"""The compiled steps of `sweeps.py`, over each cell's *levels*: powers on an even grid."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.market.case import Floats, Ints
from gridclear.solvers.model.envelope import HI, LO, formula, minimum, value
from gridclear.solvers.model.jit import compiled, kernel
from gridclear.solvers.model.paths import Market, example_market, priced
from gridclear.solvers.model.segments import Records

Counts = NDArray[np.int32]
# A cell owns the levels `first:last`. From one period to the next, the number of its level may
# rise by `up` and fall by `down`.
LADDER = np.dtype(
    [(name, np.int64) for name in ("unit", "first", "last", "up", "down")]
    + [("origin_mw", np.float64)]
)
# A knapsack counts costs in whole quanta, rounded down, which is exact and quick. The gap is so
# many, and anything over it is out. Two of those still fit in 32 bits.
QUANTA, _OUT = 2**28, 2**29


class Tables(NamedTuple):
    """By level: the cost at the prices, the unit's share of it, and its best before and after."""

    cost: Floats
    share: Floats
    before: Floats
    after: Floats


class Knapsack(NamedTuple):
    weights: Counts  # by level, from the period's first
    onward: Counts  # (unit, sum so far): the least cost of the units from there on
    reached: Counts  # two rows, by turns
    queue: Ints


@kernel(
    lambda: (
        example_market(),
        np.zeros((1, 1), LADDER),
        1.0,
        np.zeros((1, 1)),
        np.zeros(1),
        np.zeros(1),
    )
)
def sample(
    market: Market, ladders: Records, step_mw: float, rows: Floats, cost: Floats, over: Floats
) -> None:
    """Fills in costs whose straight joins lie below each cell's net cost."""
    for t in range(len(ladders)):
        for ladder in ladders[t]:
            top_mw, count = market.cells[t, ladder.unit].top, ladder.last - ladder.first
            end = priced(market, t, ladder.unit, top_mw, market.reserve_prices[t], rows, 0)
            for lap in range(2):
                for row in range(end):
                    f, lo, hi = formula(rows, row), rows[row, LO], rows[row, HI]
                    first = max(math.floor((lo - ladder.origin_mw) / step_mw), 0)
                    for k in range(
                        first, min(math.ceil((hi - ladder.origin_mw) / step_mw), count - 1)
                    ):
                        at, left_mw = ladder.first + k, ladder.origin_mw + k * step_mw
                        a, b = max(lo, left_mw), min(hi, left_mw + step_mw)
                        if lap == 0:
                            # A level that no piece holds takes the value of one that is near.
                            for side, mw in ((0, a), (1, b)):
                                if mw == left_mw + side * step_mw or cost[at + side] == math.inf:
                                    cost[at + side] = value(f, mw)
                        else:
                            slope = (cost[at + 1] - cost[at]) / step_mw
                            rest = (f[0] - cost[at] + slope * left_mw, f[1] - slope, f[2])
                            above = -minimum(rest, a, max(a, b))[0]
                            over[at], over[at + 1] = max(over[at], above), max(over[at + 1], above)


@compiled
def _pass_on(
    source: Any, target: Any, least: int, most: int, best: Floats, share: Floats, queue: Ints
) -> None:
    """Sets each level k of the target to the least over the source's from k + least to k + most."""
    head = tail = 0
    entering = source.first
    for k in range(target.last - target.first):
        while entering < min(source.first + k + most + 1, source.last):
            total = best[entering] + share[entering]
            while tail > head and best[queue[tail - 1]] + share[queue[tail - 1]] >= total:
                tail -= 1
            queue[tail], tail, entering = entering, tail + 1, entering + 1
        while head < tail and queue[head] < source.first + k + least:
            head += 1
        best[target.first + k] = best[queue[head]] + share[queue[head]] if head < tail else math.inf


@compiled
def _sums(ladders: Records, i: int, needed: int) -> tuple[int, int]:
    """The sums of the levels of the units before i from which the others can reach `needed`."""
    before = after = 0
    for j in range(len(ladders)):
        span = ladders[j].last - ladders[j].first - 1
        before, after = before + span * (j < i), after + span * (j >= i)
    return max(needed - after, 0), min(needed, before) + 1


@compiled
def _lower(target: Counts, source: Counts, added: Any) -> None:
    for s in range(len(target)):
        target[s] = min(target[s], np.int32(source[s] + added))


@compiled
def _least_sum(a: Counts, b: Counts) -> int:
    least = np.int32(_OUT)
    for s in range(len(a)):
        least = min(least, np.int32(a[s] + b[s]))
    return int(least)


@compiled
def _visit(ladders: Records, needed: int, v: Tables, sack: Knapsack, ceiling: float) -> float:
    """Solves one period's knapsack and shares it out. Returns the floor, at most the ceiling."""
    count, base, total = len(ladders), ladders[0].first, 0.0
    for ladder in ladders:
        least = math.inf
        for k in range(ladder.first, ladder.last):
            v.share[k] = v.before[k] + v.cost[k] + v.after[k]
            least = min(least, v.share[k])
        for k in range(ladder.first, ladder.last):
            v.share[k] -= least
        total += least
    if not total < ceiling:
        return ceiling
    quantum = (ceiling - total) / QUANTA
    for k in range(base, ladders[count - 1].last):
        sack.weights[k - base] = int(min(v.share[k] / quantum, _OUT))

    sack.onward[count, needed] = 0
    for i in range(count - 1, -1, -1):
        (lo, hi), (next_lo, next_hi) = _sums(ladders, i, needed), _sums(ladders, i + 1, needed)
        for s in range(lo, hi):
            sack.onward[i, s] = _OUT
        for k in range(ladders[i].last - ladders[i].first):
            weight, a, b = (
                sack.weights[ladders[i].first - base + k],
                max(lo, next_lo - k),
                min(hi, next_hi - k),
            )
            if weight <= QUANTA and a < b:
                _lower(sack.onward[i, a:b], sack.onward[i + 1, a + k : b + k], weight)

    sack.reached[0, 0] = 0
    for i in range(count):
        (lo, hi), (next_lo, next_hi) = _sums(ladders, i, needed), _sums(ladders, i + 1, needed)
        so_far, further = sack.reached[i % 2], sack.reached[(i + 1) % 2]
        for s in range(next_lo, next_hi):
            further[s] = _OUT
        for k in range(ladders[i].last - ladders[i].first):
            at, a, b = ladders[i].first + k, max(lo, next_lo - k), min(hi, next_hi - k)
            weight, through = sack.weights[at - base], _OUT
            if weight <= QUANTA and a < b:
                through = weight + _least_sum(so_far[a:b], sack.onward[i + 1, a + k : b + k])
            if through <= QUANTA:
                _lower(further[a + k : b + k], so_far[a:b], weight)
                v.share[at] = (total + through * quantum) / count - v.before[at] - v.after[at]
            else:
                v.share[at] = v.cost[at] = math.inf  # it is in no schedule under the ceiling
    return float(min(total + sack.onward[0, 0] * quantum, ceiling))


def _example() -> tuple[Any, ...]:
    row, counts, whole = np.zeros(1), np.zeros(1, np.int32), np.zeros(1, np.int64)
    sack = Knapsack(counts, counts[None], counts[None], whole)
    return np.zeros((1, 1), LADDER), whole, Tables(row, row, row, row), sack, 0, True, True, 0.0


@kernel(_example)
def step(
    ladders: Records,
    needed: Ints,
    v: Tables,
    sack: Knapsack,
    t: int,
    forward: bool,
    visits: bool,
    ceiling: float,
) -> float:
    """Brings the units' best costs up to period t from the one just passed, and visits it."""
    for i in range(ladders.shape[1]):
        own = ladders[t, i]
        if forward and t > 0:
            _pass_on(ladders[t - 1, i], own, -own.up, own.down, v.before, v.share, sack.queue)
        elif not forward and t + 1 < len(ladders):
            later = ladders[t + 1, i]
            _pass_on(later, own, -later.down, later.up, v.after, v.share, sack.queue)
    return _visit(ladders[t], needed[t], v, sack, ceiling) if visits else -math.inf
