"""Proves a market of one period, by branching on the one unit that the dual leaves between corners.

    minimise Σ cost(p)   such that   Σ delivered(p) = demand,   each p within its node's range.

A node's floor is its dual function at the best price. There all units but one sit on a corner, and
the children hold that one below and above where it would have to run. Outputs whose regret at that
price passes the gap are cut off, identical units are kept in order, and the stand-in for the losses
is moved to each node's schedule.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.model.envelope import HI, LO, formula, minimum, value
from gridclear.solvers.model.jit import compiled, inlined, kernel
from gridclear.solvers.model.names import BALANCE
from gridclear.solvers.model.paths import Market
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.segments import Records
from gridclear.solvers.model.tolerances import DUST_MW, EXACT_MW
from gridclear.solvers.proof.dual import Dual, Response
from gridclear.solvers.proof.underestimates import finer

# A unit's range in a node, and the pieces `first:last` that reach into it.
RANGE = np.dtype([("lo", np.float64), ("hi", np.float64), ("first", np.int64), ("last", np.int64)])
# `twin` is the next unit just like it, or -1. `row` is its row of the loss matrix, or -1. It
# delivers share·p − gradient·(2p − around) − shift·(p − around)², by the sign of the price.
UNIT = np.dtype(
    [("twin", np.int64), ("row", np.int64)]
    + [
        (name, np.float64)
        for name in ("share", "under", "over", "around", "gradient", "short", "ample", "mw")
    ]
)
NODE = np.dtype([("floor", np.float64), ("price", np.float64)])
# `floor` is the least of the nodes that are closed. A schedule under `found` is in the units' `mw`.
STATUS = np.dtype(
    [("open", np.int64)] + [(name, np.float64) for name in ("demand", "floor", "found", "scale")]
)
_MOST_OPEN, _MOST_UNITS = 1_000, 1_000
_MOST_PRICES, _MOST_TOUCHES = 100, 12
_PARTS = 8  # of each piece that is left, which makes its error 500 times smaller
_FIRST_STEP = 1e-3  # of a typical price, in the search for one that brackets the demand
_WORK_A_STEP = 2_000_000  # pieces visited: some 10 ms


class Tree(NamedTuple):
    pieces: Floats  # rows as in `envelope.py`
    units: Records
    b: Floats
    ranges: Records  # by open node and unit; the last node is worked on
    nodes: Records
    status: Records


@inlined
def _delivered(unit: Any, price: float) -> tuple[float, float, float]:
    shift, around = unit.under if price >= 0 else unit.over, unit.around
    return (
        (unit.gradient - shift * around) * around,
        unit.share - 2 * (unit.gradient - shift * around),
        -shift,
    )


@inlined
def _net(tree: Tree, k: int, own: Any, paid: tuple[float, float, float]) -> tuple[float, float]:
    f, lo, hi = (
        formula(tree.pieces, k),
        max(tree.pieces[k, LO], own.lo),
        min(tree.pieces[k, HI], own.hi),
    )
    return (
        minimum((f[0] - paid[0], f[1] - paid[1], f[2] - paid[2]), lo, hi)
        if lo <= hi
        else (math.inf, lo)
    )


@compiled
def _respond(tree: Tree, ranges: Records, price: float, allowed: float) -> tuple[float, float]:
    """The floor and the surplus at a price. Cuts off ends with more regret than allowed."""
    floor, surplus_mw = price * tree.status[0].demand, -tree.status[0].demand
    for i in range(len(ranges)):
        unit, own, best = tree.units[i], ranges[i], math.inf
        d = _delivered(unit, price)
        paid = price * d[0], price * d[1], price * d[2]
        for k in range(own.first, own.last):
            least, mw = _net(tree, k, own, paid)
            if least < best:
                best, unit.mw = least, mw
        while (
            allowed < math.inf
            and own.first < own.last - 1
            and _net(tree, own.first, own, paid)[0] > best + allowed
        ):
            own.first += 1
        while (
            allowed < math.inf
            and own.first < own.last - 1
            and _net(tree, own.last - 1, own, paid)[0] > best + allowed
        ):
            own.last -= 1
        floor, surplus_mw = floor + best, surplus_mw + value(d, unit.mw)
    return floor, surplus_mw


@compiled
def _best_price(tree: Tree, ranges: Records, node: Any, ceiling: float, close: float) -> int:
    """Raises the node's floor, until `short` and `ample` bracket the demand. Counts its tries."""
    low = high = (math.nan, 0.0, 0.0)  # a price, its floor and its surplus
    price, step, best = node.price, _FIRST_STEP * tree.status[0].scale, -math.inf
    for tries in range(1, _MOST_PRICES):
        floor, surplus_mw = _respond(tree, ranges, price, math.inf)
        if floor > best:
            best, node.price, node.floor = floor, price, max(node.floor, floor)
        for unit in tree.units:
            unit.short = unit.mw if surplus_mw <= EXACT_MW else unit.short
            unit.ample = unit.mw if surplus_mw >= -EXACT_MW else unit.ample
        if node.floor >= ceiling or abs(surplus_mw) <= EXACT_MW:
            return tries
        low, high = (
            ((price, floor, surplus_mw), high)
            if surplus_mw < 0
            else (low, (price, floor, surplus_mw))
        )
        if math.isnan(low[0] + high[0]):
            price, step = price - math.copysign(step, surplus_mw), 4 * step
            continue
        # Where the two tangents meet is the most that any price between them can give.
        price = (high[1] - low[1] + high[2] * high[0] - low[2] * low[0]) / (high[2] - low[2])
        if low[1] - low[2] * (price - low[0]) - best <= close:
            return tries
    return _MOST_PRICES


@compiled
def _mix(tree: Tree, ranges: Records, price: float) -> tuple[float, int]:
    """Moves units from `short` to `ample` until they balance. Gives the cost and the last."""
    missing_mw, cost, split = tree.status[0].demand, 0.0, 0
    for unit in tree.units:
        missing_mw -= value(_delivered(unit, price), unit.short)
    for i in range(len(ranges)):
        unit, least = tree.units[i], math.inf
        d = _delivered(unit, price)
        more_mw, unit.mw = value(d, unit.ample) - value(d, unit.short), unit.short
        if missing_mw > 0 and more_mw > 0:
            unit.mw, split = (
                unit.short + (unit.ample - unit.short) * min(missing_mw / more_mw, 1.0),
                i,
            )
            if missing_mw < more_mw:
                unit.mw += (missing_mw - value(d, unit.mw) + value(d, unit.short)) / (
                    d[1] + 2 * d[2] * unit.mw
                )
            missing_mw -= more_mw
        for k in range(ranges[i].first, ranges[i].last):
            if tree.pieces[k, LO] - EXACT_MW <= unit.mw <= tree.pieces[k, HI] + EXACT_MW:
                least = min(least, value(formula(tree.pieces, k), unit.mw))
        cost += least
    return cost, split


@compiled
def _touch(tree: Tree, price: float, share: float) -> float:
    """Moves the losses' stand-in toward the units' `mw`. Returns what its error there had cost."""
    error_mw = 0.0
    for unit in tree.units:
        if unit.row >= 0:
            away_mw = unit.mw - unit.around
            error_mw -= (unit.under if price >= 0 else unit.over) * away_mw**2
            for other in tree.units:
                error_mw += (
                    away_mw
                    * tree.b[unit.row, other.row]
                    * (other.mw - other.around)
                    * (other.row >= 0)
                )
    for unit in tree.units:
        unit.around += share * (unit.mw - unit.around)
    for unit in tree.units:
        unit.gradient = 0.0
        for other in tree.units:
            unit.gradient += (
                tree.b[unit.row, other.row] * other.around * (min(unit.row, other.row) >= 0)
            )
    return abs(price * error_mw)


@compiled
def _branch(tree: Tree, split: int) -> None:
    """The last node becomes its two children. Earlier twins never run below later ones."""
    status, mw = tree.status[0], tree.units[split].mw
    here, unit = status.open - 1, tree.units[split]
    below, above = (here + 1, here) if mw - unit.short < unit.ample - mw else (here, here + 1)
    tree.nodes[here + 1], status.open = tree.nodes[here], status.open + 1
    for i in range(len(tree.units)):
        tree.ranges[here + 1, i] = tree.ranges[here, i]
    later = earlier = split
    for i in range(split, -1, -1):
        if i == split or tree.units[i].twin == earlier:
            tree.ranges[above, i].lo, earlier = max(tree.ranges[above, i].lo, mw), i
    while later >= 0:
        tree.ranges[below, later].hi, later = (
            min(tree.ranges[below, later].hi, mw),
            tree.units[later].twin,
        )


def _example() -> tuple[Any, ...]:
    table = np.zeros((1, 1))
    return (
        Tree(
            table,
            np.zeros(1, UNIT),
            table,
            np.zeros((1, 1), RANGE),
            np.zeros(1, NODE),
            np.zeros(1, STATUS),
        ),
        0.0,
        0.0,
    )


@kernel(_example)
def descend(tree: Tree, ceiling: float, close: float) -> None:
    """Works on the open nodes for a while, or until it has a schedule `close` under the ceiling."""
    status, work = tree.status[0], 0
    while status.open and work < _WORK_A_STEP:
        node, ranges, error = tree.nodes[status.open - 1], tree.ranges[status.open - 1], 0.0
        pieces, cost, split = 0, math.inf, 0
        for own in ranges:
            pieces += 2 + own.last - own.first
        for touches in range(_MOST_TOUCHES):
            if node.floor < ceiling - close:
                work += pieces * (2 + _best_price(tree, ranges, node, ceiling - close, close / 8))
            if node.floor >= ceiling - close:
                break
            _respond(tree, ranges, node.price, ceiling - node.floor + close)
            cost, split = _mix(tree, ranges, node.price)
            error = _touch(tree, node.price, 1 / (1 + touches / 3)) if len(tree.b) else 0.0
            work += len(tree.b) ** 2
            if error <= max(close / 4, (cost - node.floor) / 4):
                break
        unit = tree.units[split]
        inside = min(unit.mw - ranges[split].lo, ranges[split].hi - unit.mw) > DUST_MW
        if node.floor < ceiling - close and cost + error < min(ceiling, status.found) - close:
            status.found = cost + error
            return
        if node.floor < min(ceiling, cost) - close and inside and status.open < len(tree.nodes):
            _branch(tree, split)
        else:
            status.floor, status.open = min(status.floor, node.floor), status.open - 1


def _least_net_cost(market: Market, i: int, s: Records) -> Floats:
    lo, hi = (np.clip(market.cells[0, i][end], s["lo"], s["hi"]) for end in ("lo", "hi"))
    slope, bend = s["c1"] + market.linear[0, i], s["c2"] + market.quadratic[0, i]
    turn = np.clip(-slope / np.where(bend > 0, 2 * bend, np.inf), lo, hi)
    return np.asarray(np.min([s["c0"] + (slope + bend * p) * p for p in (lo, hi, turn)], axis=0))


class OnePeriod:
    def __init__(self, dual: Dual, response: Response, mw: Floats, ceiling: float) -> None:
        problem, (market, _) = dual.problem, dual.market(response.duals)
        cells, size, price = market.cells[0], problem.shape[1], float(response.duals[0])
        units, ranges = np.zeros(size, UNIT), np.zeros((_MOST_OPEN, size), RANGE)
        units["twin"] = units["row"] = -1
        units["row"][problem.lossy], units["share"] = np.arange(len(problem.lossy)), problem.share
        (units["under"], units["over"]), units["around"] = problem.loss_diagonals, mw[0]
        units["gradient"], latest, parts = problem.loss_gradient(mw)[0], dict[bytes, int](), []
        for i, cell in enumerate(cells):
            s, gap = market.pieces[cell["first"] : cell["last"]], ceiling - response.floor
            s = s[(s["lo"] <= cell["hi"] + DUST_MW) & (s["hi"] >= cell["lo"] - DUST_MW)]
            # Regret at the dual's price only grows in a node, so most pieces can go for good.
            net = _least_net_cost(market, i, s)
            s = finer(problem, problem.cells[0, i], s[net <= net.min() + gap], _PARTS)
            s = s[_least_net_cost(market, i, s) <= net.min() + gap]
            lo, hi = (np.clip(cell[end], s["lo"], s["hi"]) for end in ("lo", "hi"))
            rows = np.column_stack([lo, hi, s["c0"], s["c1"], s["c2"]])
            parts.append(
                rows[(s["lo"] <= cell["hi"] + DUST_MW) & (s["hi"] >= cell["lo"] - DUST_MW)]
            )
            if units["row"][i] < 0:
                key = parts[-1].tobytes() + problem.share[i].tobytes()
                if key in latest:
                    units["twin"][latest[key]] = i
                latest[key] = i
        counts = [len(part) for part in parts]
        ranges["lo"][0], ranges["hi"][0], ranges["last"][0] = -np.inf, np.inf, np.cumsum(counts)
        ranges["first"][0] = ranges["last"][0] - counts
        nodes, status = np.zeros(_MOST_OPEN, NODE), np.zeros(1, STATUS)
        nodes[0], status[0] = (
            (response.floor, price),
            (1, problem.demand_mw[0], np.inf, np.inf, problem.price_scale),
        )
        self._tree = Tree(np.vstack(parts), units, problem.b, ranges, nodes, status)

    @staticmethod
    def suits(problem: Problem, response: Response) -> bool:
        """Rows without a price are left out, which keeps every floor true."""
        alone = problem.shared.rows_of(BALANCE).stop == 1 and not response.duals[1:].any()
        return alone and not problem.features and problem.shape[1] <= _MOST_UNITS

    @property
    def finished(self) -> bool:
        return not self._tree.status["open"][0]

    def step(self, ceiling: float, close: float) -> tuple[Floats | None, float]:
        """A schedule that may be cheaper than the ceiling, if it met one; and the floor so far."""
        status, before = self._tree.status[0], self._tree.status["found"][0]
        descend(self._tree, ceiling, close)
        floor = min(
            status["floor"], self._tree.nodes["floor"][: status["open"]].min(initial=ceiling)
        )
        return self._tree.units["mw"][None].copy() if status["found"] < before else None, float(
            floor
        )
