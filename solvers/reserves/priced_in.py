"""The problem that BF-DE searches where there are reserve products.

It has no awards. Instead, each cost is lowered by what the unit's best awards would earn at given
prices.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridclear.market.case import Flags, Floats, Ints, spans
from gridclear.solvers.model.kind import Kind
from gridclear.solvers.model.ladders import DOWN, OFFLINE, SIDES, UP, Ladders
from gridclear.solvers.model.names import DEMAND_CURVES, REQUIREMENTS, RESERVE
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.products import Awards
from gridclear.solvers.model.segments import Pieces, Records
from gridclear.solvers.model.shared import Shared, Totals
from gridclear.solvers.units.always_on import AlwaysOn
from gridclear.solvers.units.storage import Storage

_ROOM_SIGNS = ((UP, -1), (DOWN, 1))  # how the room on each side changes with the power


def priced_in(problem: Problem, prices: Totals, mw: Floats, awards: Awards) -> Problem:
    """`mw` and `awards` are those of a known schedule.

    Storage that offers reserve keeps to that, as its earnings are no function of its power.
    """
    assert problem.products
    ladders = problem.products.ladders(prices)
    chosen = np.flatnonzero(problem.holds_products & (problem.order_at != problem.off_order))
    unit_period, s = _net_costs(problem, problem.segments_of(chosen), ladders)
    start = len(problem.segments) + np.searchsorted(unit_period, np.append(chosen, problem.size))
    order_at = problem.order_at.copy()
    order_at.ravel()[chosen] = len(problem.order_start) - 1 + np.arange(len(chosen))
    limits = problem.unit_periods.copy()
    limits.ravel()["first"][chosen], limits.ravel()["last"][chosen] = start[:-1], start[1:]
    stays = problem.stateful & problem.holds_products.any(axis=0)
    limits["lo"][:, stays] = limits["hi"][:, stays] = mw[:, stays]
    return replace(
        problem,
        segments=np.concatenate([problem.segments, s]),
        order_start=np.append(problem.order_start, start[1:]),
        order_at=order_at,
        unit_periods=limits,
        kinds=tuple(own for kind in problem.kinds for own in _without_state(kind, stays)),
        shared=_without_requirements(problem.shared, awards),
        products=None,
    )


def _without_state(kind: Kind, stays: Flags) -> Sequence[Kind]:
    if not isinstance(kind, Storage):
        return [kind]
    free = kind.storages[~stays[kind.units]]
    return [AlwaysOn(np.flatnonzero(stays)), *[Storage(free["unit"], free)] * bool(len(free))]


def _without_requirements(shared: Shared, awards: Awards) -> Shared:
    """The spinning reserve has to cover the awards that come out of it."""
    kept = shared.without(REQUIREMENTS, DEMAND_CURVES).constraints.copy()
    if spinning := kept.get(RESERVE):
        rows = spinning.rows
        demand = rows.demand + awards.spinning_mw.sum(axis=1)[rows.period]
        kept[RESERVE] = replace(spinning, rows=rows._replace(demand=demand))
    return Shared(shared.layout, kept.values())


def _net_costs(problem: Problem, pieces: Pieces, ladders: Ladders) -> Pieces:
    for side, sign in _ROOM_SIGNS:
        piece, steps = _steps(problem, ladders, pieces.unit_period, side)
        pieces = pieces.split(piece, steps["edge_mw"] + sign * steps["to_mw"])[0]

    # Each piece now earns along a line, which is found at its middle.
    s = pieces.segments.copy()
    mw = (s["lo"] + s["hi"]) / 2
    for side, sign in _ROOM_SIGNS:
        piece, steps = _steps(problem, ladders, pieces.unit_period, side)
        room_mw = sign * (mw[piece] - steps["edge_mw"])
        held_mw = room_mw.clip(steps["from_mw"], steps["to_mw"])
        slope = sign * steps["margin"] * (held_mw == room_mw)
        earned = steps["margin"] * (held_mw - steps["from_mw"])
        np.subtract.at(s["c0"], piece, earned - slope * mw[piece])
        np.subtract.at(s["c1"], piece, slope)
    # To be on forgoes the reserve that it could hold while off.
    piece, steps = _steps(problem, ladders, pieces.unit_period, OFFLINE)
    np.add.at(s["c0"], piece, steps["margin"] * (steps["to_mw"] - steps["from_mw"]))
    return Pieces(pieces.unit_period, s)


def _steps(
    problem: Problem, ladders: Ladders, unit_period: Ints, side: int
) -> tuple[Ints, Records]:
    """Each position in `unit_period`, repeated with the steps on one of its sides."""
    position, step = spans(ladders.start, SIDES * unit_period + side)
    steps = ladders.steps[step]
    if side == UP:
        capacity_mw = problem.unit_periods["capacity"].ravel()[unit_period[position]]
        steps["edge_mw"] = np.minimum(steps["edge_mw"], capacity_mw)
    return position, steps
