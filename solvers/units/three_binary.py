"""The three-binary formulation of unit commitment, with on, start and stop in each period.

It is the tight model of Morales-España, Latorre and Ramos (2013). A start is matched to the stop
before it to find its cost, as by Knueven, Ostrowski and Watson. One column can stand for `count`
identical units.

Sources: pglib-uc's `MODEL.tex`, and Egret's `startup_costs.py`.
"""

from typing import NamedTuple

import numpy as np

from gridclear.market.case import Floats, Ints, spans
from gridclear.solvers.model.builder import ModelBuilder
from gridclear.solvers.model.tolerances import ZERO_MW
from gridclear.solvers.units.commitment_dp import BORDER_HOURS, Fleet


class _Binaries(NamedTuple):
    """Columns by period and unit, and the capacity that a start, or a stop after it, leaves."""

    on: Ints
    start: Ints
    stop: Ints
    start_mw: Floats
    stop_mw: Floats


def start_cost(fleet: Fleet, t: Ints, k: Ints, off_from: Ints) -> Floats:
    """Of starts in periods t, by units k that have been off from those periods."""
    hours_off = (t - off_from) * fleet.hours + np.where(
        off_from == 0, fleet.rules["hours_off"][k], 0.0
    )
    return _cost_after(fleet, t, k, hours_off.astype(float))


def _cost_after(fleet: Fleet, t: Ints, k: Ints, hours_off: Floats | float) -> Floats:
    first, last = fleet.offers["first"][t, k], fleet.offers["last"][t, k]
    table = np.vstack([fleet.start_costs, [np.inf, 0.0]])
    entry = np.where(first < last, first, -1)
    while (
        later := (entry >= 0)
        & (entry + 1 < last)
        & (table[entry + 1, 0] <= hours_off + BORDER_HOURS)
    ).any():
        entry = entry + later
    return np.asarray(table[entry, 1])


def write_commitment_rows(builder: ModelBuilder, fleet: Fleet) -> None:
    binaries = _write_logic(builder, fleet)
    _write_min_up_and_down(builder, fleet, binaries)
    _write_pieces(builder, fleet, binaries)
    _write_ramps(builder, fleet, binaries, _write_reserve(builder, fleet, binaries))
    _write_hot_starts(builder, fleet, binaries)
    _write_capacity(builder, fleet, binaries)


def _write_logic(builder: ModelBuilder, fleet: Fleet) -> _Binaries:
    rules = fleet.rules
    offers = fleet.offers
    units = fleet.rules["unit"]
    count = rules["count"]
    was_on = rules["was_on"]
    t, k = np.meshgrid(np.arange(len(offers)), np.arange(len(rules)), indexing="ij")
    lo_mw = builder.lo_mw[:, units]
    limits = builder.problem.unit_periods[:, units]
    capacity_mw = np.where(limits["reserve_limit"] > 0, limits["capacity"], builder.hi_mw[:, units])
    stop_mw = np.where(np.vstack([offers["offered"][1:], 0 * was_on]), rules["stop_mw"], np.inf)
    kept = (t < rules["initial_lock"]) & (np.logical_and.accumulate(offers["offered"]) | ~was_on)
    must, may = offers["must"] | (kept & was_on), offers["may"] & ~(kept & ~was_on)
    on = builder.add_columns(builder.base_cost[:, units], must * count, may * count, integer=True)
    may_start = rules["start_mw"] >= lo_mw - ZERO_MW
    start = builder.add_columns(
        _cost_after(fleet, t, k, np.inf), 0.0, may_start * count, integer=True
    )
    too_high = offers["offered"][0] & (rules["initial_mw"] > rules["stop_mw"] + ZERO_MW)
    may_stop = np.vstack([~too_high, (stop_mw >= lo_mw - ZERO_MW)[:-1]])
    stop = builder.add_columns(offers["stop_cost"], 0.0, may_stop * count, integer=True)
    builder.make_committable(units, on, start, stop)
    before = (t == 0) * was_on * count
    rows = builder.add_rows(before, before)
    builder.put(rows, [on, start, stop], np.array([1.0, -1.0, 1.0])[:, None, None])
    builder.put(rows[1:], on[:-1], -1.0)
    start_mw, stop_mw = (np.clip(mw, lo_mw, capacity_mw) for mw in (rules["start_mw"], stop_mw))
    return _Binaries(on, start, stop, start_mw, stop_mw)


def _write_min_up_and_down(builder: ModelBuilder, fleet: Fleet, s: _Binaries) -> None:
    """A recent start means on, unless an outage came between. A recent stop means off."""
    rules = fleet.rules
    t = np.arange(len(s.on))[:, None]
    outage = np.maximum.accumulate(np.where(fleet.offers["offered"], -1, t))
    up_from = np.minimum(np.maximum(t - rules["min_up"], outage) + 1, t)
    for changes, first, sign in (
        (s.start, up_from, -1),
        (s.stop, (t - rules["min_down"] + 1).clip(0), 1),
    ):
        rows = builder.add_rows(-np.inf, 0 * s.on + rules["count"] * (sign > 0))
        builder.put(rows, s.on, sign)
        unit_period, back = _ranges((t - first + 1).ravel())
        builder.put(
            rows.ravel()[unit_period], changes.ravel()[unit_period - back * len(rules)], 1.0
        )


def _ranges(lengths: Ints) -> tuple[Ints, Ints]:
    """Each position, repeated with the numbers from 0 up to its length."""
    start = np.append(0, lengths.cumsum())
    position, place = spans(start, np.arange(len(lengths)))
    return position, place - start[position]


def _write_upper_limit(
    builder: ModelBuilder,
    fleet: Fleet,
    s: _Binaries,
    own: tuple[Ints, ...],
    most: Floats,
    cuts: Floats,
) -> list[tuple[Ints, Ints]]:
    """Rows for `… ≤ most · on − cuts[0] · start − cuts[1] · next stop`, each with its place.

    A unit that may stop right after its start needs two, or both cuts would be made.
    """
    t, k = own
    at_start, at_stop = cuts
    brief = fleet.rules["min_up"][k] < 2
    twice = np.flatnonzero(brief & (at_start > 0) & (at_stop > 0))
    next_stop = s.stop[np.minimum(t + 1, len(s.on) - 1), k]
    made = []
    for place, on_start, on_stop in (
        (np.arange(len(t)), at_start, np.where(brief, (at_stop - at_start).clip(0), at_stop)),
        (twice, (at_start - at_stop).clip(0), at_stop),
    ):
        rows = builder.add_rows(-np.inf, np.zeros(len(place)))
        columns = np.array([s.on[own], s.start[own], next_stop])
        builder.put(rows, columns[:, place], np.array([-most, on_start, on_stop])[:, place])
        made.append((rows, place))
    return made


def _write_pieces(builder: ModelBuilder, fleet: Fleet, s: _Binaries) -> None:
    own, piece = builder.pieces_of(fleet.rules["unit"])
    lo, hi = builder.pieces.segments["lo"][piece], builder.pieces.segments["hi"][piece]
    builder.column_bounds[0][1, piece] *= fleet.rules["count"][own[1]]
    cuts = np.array([hi - np.clip(mw[own], lo, hi) for mw in (s.start_mw, s.stop_mw)])
    for rows, place in _write_upper_limit(builder, fleet, s, own, hi - lo, cuts):
        builder.put(rows, piece[place], 1.0)


def _write_reserve(builder: ModelBuilder, fleet: Fleet, s: _Binaries) -> Ints:
    """Returns the column of each unit's reserve in each period, or -1.

    In an LP, where all headroom counts as reserve, the column is the power and the reserve
    together. With the binaries given, its rows are then mere bounds. Branch and cut loses by that.
    """
    problem = builder.problem
    units = fleet.rules["unit"]
    limits = problem.unit_periods[:, units]
    provides = (limits["reserve_limit"] > 0) & (
        (problem.reserve_mw > 0)[:, None] | problem.holds_products[:, units]
    )
    t, k = own = np.nonzero(provides)
    flat = builder.unit_periods_of(units)[own]
    capacity_mw = limits["capacity"][own]
    limit_mw = limits["reserve_limit"][own]
    lo_mw = builder.lo_mw[:, units]
    lo_before = np.vstack([fleet.rules["initial_mw"], lo_mw[:-1]])
    limited = limit_mw < capacity_mw - lo_mw[own]
    whole = ~limited & ~(capacity_mw - lo_before[own] > limits["reserve_ramp"][own])
    whole &= not builder.discrete
    most_mw = np.where(whole, capacity_mw, np.minimum(capacity_mw, limit_mw))
    columns = builder.add_columns(0.0, 0.0, most_mw * fleet.rules["count"][k])
    builder.put(problem.shared.layout.reserve(t), columns, 1.0)
    builder.put_power(problem.shared.layout.reserve(t[whole]), flat[whole], -1.0)
    for rows, place in _write_upper_limit(
        builder, fleet, s, own, capacity_mw, capacity_mw - [s.start_mw[own], s.stop_mw[own]]
    ):
        builder.put(rows, columns[place], 1.0)
        builder.put_power(rows[~whole[place]], flat[place][~whole[place]], 1.0)
    rows = builder.add_rows(-np.inf, np.zeros(int(limited.sum())))
    builder.put(rows, columns[limited], 1.0)
    builder.put(rows, s.on[own][limited], -limit_mw[limited])
    builder.reserve_columns[flat], builder.reserve_has_power[flat] = columns, whole
    reserve = np.full(provides.shape, -1)
    reserve[own] = np.where(whole, -1, columns)
    return reserve


def _write_ramps(builder: ModelBuilder, fleet: Fleet, s: _Binaries, reserve: Ints) -> None:
    units = fleet.rules["unit"]
    limits = builder.problem.unit_periods[:, units]
    flat = builder.unit_periods_of(units)
    lo_mw = builder.lo_mw[:, units]
    hi_mw = builder.hi_mw[:, units]
    initial_mw = fleet.rules["initial_mw"]
    lo_before, hi_before, stop_before = (
        np.vstack([initial_mw, mw[:-1]]) for mw in (lo_mw, hi_mw, s.stop_mw)
    )
    within = (limits["reserve_ramp"] < np.inf) & (reserve >= 0)
    for direction, ramp, widest, at_start, at_stop in (
        (
            1,
            limits["up"],
            np.where(within, limits["capacity"], hi_mw) - lo_before,
            s.start_mw,
            -lo_before,
        ),
        (-1, limits["down"], hi_before - lo_mw, -lo_mw, np.minimum(stop_before, hi_before)),
    ):
        # direction · step ≤ ramp · (on − start) + at_start · start + at_stop · stop
        t, k = own = np.nonzero(widest > ramp)
        rows = builder.add_rows(
            -np.inf, np.where(t == 0, direction * initial_mw[k] * fleet.rules["count"][k], 0.0)
        )
        builder.put_power(rows, flat[own], direction)
        builder.put_power(rows[t > 0], flat[t - 1, k][t > 0], -direction)
        columns = [s.on[own], s.start[own], s.stop[own]]
        builder.put(rows, columns, [-ramp[own], ramp[own] - at_start[own], -at_stop[own]])
        if direction > 0:
            builder.put(rows[within[own]], reserve[own][within[own]], 1.0)


def _write_hot_starts(builder: ModelBuilder, fleet: Fleet, s: _Binaries) -> None:
    """Every start pays the coldest cost, and gets some back if matched to a recent stop."""
    rules = fleet.rules
    offers = fleet.offers
    t, k = np.indices(offers.shape).reshape(2, -1)
    varied = (offers["last"] - offers["first"] > 1).ravel()
    cold_hours = np.append(fleet.start_costs[:, 0], 0.0)[
        np.where(varied, offers["last"].ravel() - 1, -1)
    ]
    unit_period, back = _ranges(
        np.minimum(np.ceil(cold_hours / fleet.hours), t + 1).astype(np.int64)
    )
    t, k, off_from = t[unit_period], k[unit_period], t[unit_period] - back
    from_before = (off_from == 0) & ~rules["was_on"][k]
    saved = _cost_after(fleet, t, k, np.inf) - start_cost(fleet, t, k, off_from)
    useful = (saved > 0) & (from_before | (back >= rules["min_down"][k]))
    t = t[useful]
    k = k[useful]
    off_from = off_from[useful]
    matches = builder.add_columns(-saved[useful], 0.0, rules["count"][k])
    for period, changes in ((t, s.start), (off_from, s.stop)):
        unit_period, place = np.unique(period * len(rules) + k, return_inverse=True)
        was_off = np.where(
            unit_period < len(rules),
            (~rules["was_on"] * rules["count"])[unit_period % len(rules)],
            0,
        )
        rows = builder.add_rows(-np.inf, was_off * (changes is s.stop))
        builder.put(rows[place], matches, 1.0)
        builder.put(rows, changes.ravel()[unit_period], -1.0)


def _write_capacity(builder: ModelBuilder, fleet: Fleet, s: _Binaries) -> None:
    """The units that are on cover load and reserve. Implied, but cuts start from this row."""
    problem = builder.problem
    units = fleet.rules["unit"]
    if builder.elastic or len(problem.lossy) or problem.units["b0"].any():
        return
    reserve_mw = problem.reserve_mw * (problem.reserve_shortage_price == np.inf)
    headroom_mw = problem.headroom_mw(builder.hi_mw) * (reserve_mw > 0)[:, None]
    most_mw = problem.delivery_factor * builder.hi_mw + headroom_mw
    others_mw = most_mw.sum(axis=1) - most_mw[:, units].sum(axis=1)
    rows = builder.add_rows(problem.demand_mw + reserve_mw - others_mw, np.inf)
    builder.put(rows[:, None], s.on, most_mw[:, units])
