"""Turns a case into the `Problem` that a solver sees, without its name or its order."""

import numpy as np

from gridclear.market.audit import sheddable_mw
from gridclear.market.case import Case, Flags, Ints
from gridclear.solvers.problem import CELL, DUST_MW, Problem
from gridclear.solvers.segments import SEGMENT, Records, cut_segments


def pack(case: Case) -> Problem:
    """Limits may cross (`lo > hi`) and cells may lack segments: such a case is infeasible."""
    units, book = case.units, case.book
    segments, order_start = cut_segments(case)
    rows = np.array(sorted(range(len(units.ids)), key=units.ids.__getitem__), dtype=np.int64)
    on = book.order_at[rows].T >= 0

    # One more order stands for "off", and one for each period of unserved or surplus energy.
    slack = _slack_segments(case)
    extra = np.concatenate([np.zeros(1, SEGMENT), slack.ravel()])
    off = len(book.unit)
    slack_orders = off + 1 + np.arange(slack.size).reshape(slack.shape)
    order_at = np.hstack([np.where(on, book.order_at[rows].T, off), slack_orders])
    order_start = np.concatenate([order_start, len(segments) + 1 + np.arange(len(extra))])
    segments = np.concatenate([segments, extra])

    cells = np.zeros(order_at.shape, CELL)
    cells["first"], cells["last"] = order_start[order_at], order_start[order_at + 1]
    cells["lo"], cells["hi"] = segments["lo"][cells["first"]], segments["hi"][cells["last"] - 1]
    cells["up"] = cells["down"] = np.inf
    real, selling = cells[:, : len(rows)], rows < units.generators
    if case.reserve_mw.any():
        holds = on & selling
        real["top"] = np.append(book.max_mw, 0.0)[book.order_at[rows].T] * holds
        real["reserve_limit"] = np.where(holds, units.reserve_limit_mw[rows], 0.0)
    cells["top"][cells["reserve_limit"] == 0] = np.inf
    _set_ramps(case, real, rows, on)

    losses, column = case.losses, np.argsort(rows)
    share = np.ones(order_at.shape[1])
    share[column[losses.units]] -= losses.b0
    curved = np.flatnonzero(losses.b.any(axis=1))
    curved = curved[np.argsort(column[losses.units[curved]])]
    cap = case.emission_cap
    return Problem(
        segments=segments,
        order_start=order_start,
        order_at=np.ascontiguousarray(order_at),
        cells=cells,
        demand_mw=case.load_mw + losses.b00,
        reserve_mw=np.array(case.reserve_mw),
        share=share,
        lossy=column[losses.units[curved]],
        b=np.ascontiguousarray(losses.b[np.ix_(curved, curved)]),
        emission_price=case.emission_price,
        emission_cap=np.inf if cap is None else cap / case.period_hours,
        hours=case.period_hours,
        rows=np.concatenate([rows, np.full(slack.shape[1], -1)]),
        sellers=np.concatenate([selling, slack["hi"].any(axis=0)]),
        ids=tuple(units.ids[row] for row in rows.tolist()),
    )


def _slack_segments(case: Case) -> Records:
    """Unserved and surplus energy as two more units. A case with no unit gets an idle one."""
    columns = []
    if case.shortage_price is not None:
        shortage = np.zeros(case.periods, SEGMENT)
        shortage["hi"], shortage["c1"] = sheddable_mw(case), case.shortage_price
        columns.append(shortage)
    if case.surplus_price is not None:
        surplus = np.zeros(case.periods, SEGMENT)
        offered_mw = np.append(case.book.max_mw, 0.0)[case.book.order_at].sum(axis=0)
        surplus["lo"] = -(2 * offered_mw + np.abs(case.load_mw) + abs(case.losses.b00) + 1)
        surplus["c1"] = -abs(case.surplus_price)
        columns.append(surplus)
    if not columns and not case.units.ids:
        columns.append(np.zeros(case.periods, SEGMENT))
    return np.array(columns, SEGMENT).reshape(-1, case.periods).T


def _set_ramps(case: Case, cells: Records, rows: Ints, on: Flags) -> None:
    """Narrows the limits to what the ramps can reach, and keeps only ramps that can still bind."""
    units, selling = case.units, rows < case.units.generators
    rise = units.ramp_up_mw_per_hour[rows] * case.period_hours
    fall = units.ramp_down_mw_per_hour[rows] * case.period_hours
    initial_mw = np.where(selling, 1.0, -1.0) * units.initial_mw[rows]
    linked = on & np.vstack([~np.isnan(initial_mw), on[:-1]])
    up = np.where(linked, np.where(selling, rise, fall), np.inf)
    down = np.where(linked, np.where(selling, fall, rise), np.inf)
    lo, hi = cells["lo"].copy(), cells["hi"].copy()
    lo[0], hi[0] = np.fmax(lo[0], initial_mw - down[0]), np.fmin(hi[0], initial_mw + up[0])
    for t in range(1, len(lo)):
        lo[t], hi[t] = np.maximum(lo[t], lo[t - 1] - down[t]), np.minimum(hi[t], hi[t - 1] + up[t])
    if (lo <= hi + DUST_MW).all():
        for t in range(len(lo) - 1, 0, -1):
            lo[t - 1] = np.maximum(lo[t - 1], lo[t] - up[t])
            hi[t - 1] = np.minimum(hi[t - 1], hi[t] + down[t])
        lo = np.minimum(lo, cells["hi"])
        hi = np.maximum(hi, lo)
    cells["lo"], cells["hi"] = lo, hi
    cells["up"][1:] = np.where(hi[1:] - lo[:-1] > up[1:], up[1:], np.inf)
    cells["down"][1:] = np.where(hi[:-1] - lo[1:] > down[1:], down[1:], np.inf)
