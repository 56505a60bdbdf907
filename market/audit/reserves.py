"""Audits the awards of reserve products: their cost, their limits and the requirements on them.

Arrays are shaped (award, period), or (account, period) where they say so.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridclear.market.audit import transitions, valuation
from gridclear.market.audit.dispatch import FullDispatch, award_ids
from gridclear.market.audit.violations import Violation, beyond
from gridclear.market.case import Case, Flags, Floats, Ints, spans
from gridclear.market.case.reserves import Steps

RULE = "reserve"


class Requirements(NamedTuple):
    """Shaped (requirement, period)."""

    shortage_mw: Floats
    hourly_cost: Floats
    unpriced_mw: Floats  # the part of the shortage that the case does not allow


def by_account(case: Case, values: Floats, chosen: Flags | bool = True) -> Floats:
    """The sum over each account's awards, or over the chosen ones."""
    sums = np.zeros((len(case.units.ids) + len(case.stores.ids), case.periods))
    chosen = np.broadcast_to(chosen, len(values))
    np.add.at(sums, case.reserves.unit[chosen], values[chosen])
    return sums


def _filled_cost(steps: Steps, lists: Ints, mw: Floats) -> Floats:
    position, row = spans(steps.start, lists)
    from_mw, size_mw, price = steps.blocks[row].T
    filled_mw = np.clip(mw[position] - from_mw, 0.0, size_mw)
    return np.bincount(position, filled_mw * price, len(lists)).astype(float)


def hourly_cost(case: Case, award_mw: Floats) -> Floats:
    """Of each award, by its offer."""
    offer_at = case.reserves.offer_at
    offered = offer_at >= 0
    cost = np.zeros(award_mw.shape)
    cost[offered] = _filled_cost(case.reserves.offers, offer_at[offered], award_mw[offered])
    return cost


def spinning_mw(case: Case, mw: Floats, on: Flags, award_mw: Floats) -> Floats:
    """By unit, what counts toward `reserve_mw`: the reserve that its up awards leave it."""
    reserve_mw = valuation.reserve_mw(case, mw, on)
    if not award_mw.any():
        return reserve_mw
    held_mw = by_account(case, award_mw, ~case.reserves.down[case.reserves.product])
    return np.maximum(reserve_mw - held_mw[: len(mw)], 0.0)


def requirements(case: Case, award_mw: Floats, tolerance_mw: float) -> Requirements:
    reserves = case.reserves
    curves = reserves.demand_curves
    short_mw = reserves.required_mw - reserves.counts @ award_mw
    short_mw = np.where(short_mw > tolerance_mw, short_mw, 0.0)
    every = np.arange(len(short_mw))
    cost = _filled_cost(curves, every.repeat(case.periods), short_mw.ravel())
    beyond_mw = np.maximum(short_mw - curves.total_mw[:, None], 0.0)
    cost = cost.reshape(short_mw.shape)
    if (price := case.reserve_shortage_price) is None:
        return Requirements(short_mw, cost, beyond_mw)
    last_price = np.array([curves[r][:, 2].max(initial=price) for r in every.tolist()])
    return Requirements(short_mw, cost + beyond_mw * last_price[:, None], 0 * beyond_mw)


def violations(
    case: Case, dispatch: FullDispatch, level_mwh: Floats, met: Requirements, tolerance_mw: float
) -> Iterator[Violation]:
    if dispatch.award_mw.any():
        yield from _beyond_offers(case, dispatch, tolerance_mw)
        for down in (False, True):
            yield from _beyond_units(case, dispatch, down, tolerance_mw)
            yield from _beyond_energy(case, dispatch.award_mw, level_mwh, down, tolerance_mw)
    for r, t in np.argwhere(met.unpriced_mw > tolerance_mw).tolist():
        name = case.reserves.requirement_ids[r]
        short_mw = met.shortage_mw[r, t]
        message = f"period {t + 1}: the reserve requirement {name} is {short_mw:.6g} MW short"
        yield Violation(RULE, t + 1, name, float(met.unpriced_mw[r, t]), message)


def _is_off(case: Case, on: Flags) -> Flags:
    """By account and period, whether it is a generator that has an offer and does not run."""
    off = (case.book.order_at >= 0) & ~on
    return np.vstack([off, np.zeros(case.stores.charge_mw.shape, dtype=bool)])


def _beyond_offers(case: Case, dispatch: FullDispatch, tolerance_mw: float) -> Iterator[Violation]:
    reserves = case.reserves
    mw = dispatch.award_mw
    offered_mw = np.append(reserves.offers.total_mw, 0.0)[reserves.offer_at]
    is_off = _is_off(case, dispatch.on)[reserves.unit]
    checks = [
        (-mw, "below 0"),
        (mw - offered_mw, "above its offer"),
        (mw * (is_off & ~reserves.offline[reserves.product, None]), "from 0, though it is off"),
    ]
    if case.reserve_must_reach_load and case.network:
        bus = np.append(case.units.bus, case.stores.bus)[reserves.unit]
        checks.append((mw * ~case.network.reaches_load[bus], "from 0, though it reaches no load"))
    ids = award_ids(case)
    for excess_mw, what in checks:
        for k, t in np.argwhere(excess_mw > tolerance_mw).tolist():
            unit, product = ids[k]
            amount = float(excess_mw[k, t])
            where = f"period {t + 1}: {unit} with {mw[k, t]:.6g} MW of {product}"
            yield Violation(RULE, t + 1, unit, amount, f"{where} is {amount:.6g} MW {what}")


def room_mw(case: Case, dispatch: FullDispatch, down: bool) -> Floats:
    """By account and period, the most reserve of one direction that its power leaves room for."""
    mw, on = dispatch.mw, dispatch.on
    min_mw, max_mw = valuation.order_limits_mw(case)
    selling = valuation.selling(case) > 0
    if down:
        own_mw = np.where(selling, mw - min_mw, max_mw - mw) * on
        return np.vstack([own_mw, case.stores.charge_mw + dispatch.storage_mw]).clip(0.0)
    rules = case.commitment
    start_mw = np.minimum(max_mw, rules.startup_limit_mw[:, None])
    was_on = np.column_stack([rules.initially_on, on[:, :-1]])
    rested = np.where(was_on, 0.0, transitions.hours_in_state(case, on))
    is_ready = (rested >= rules.min_down_hours[:, None] - transitions.BORDER_HOURS) & (
        start_mw >= min_mw
    )
    offline_mw = np.minimum(start_mw, case.units.reserve_limit_mw[:, None]) * is_ready
    offline_mw[rules.start_minutes == np.inf] = 0.0
    own_mw = np.where(
        on, np.where(selling, valuation.reserve_mw(case, mw, on), mw - min_mw), offline_mw
    )
    return np.vstack([own_mw, case.stores.discharge_mw - dispatch.storage_mw]).clip(0.0)


def _after_start(case: Case, on: Flags, minutes: float) -> tuple[Floats, Floats]:
    """What a unit that is off gives by starting, and the hours of a response time that are left."""
    left = minutes - np.where(on, 0.0, case.commitment.start_minutes[:, None])
    return valuation.order_limits_mw(case)[0] * ~on, left / 60


def reach_mw(case: Case, on: Flags, down: bool, minutes: float) -> Floats:
    """By unit and period, how far its ramp takes it in so many minutes, with any start."""
    units = case.units
    rises = (valuation.selling(case)[:, 0] > 0) != down
    ramp = np.where(rises, units.ramp_up_mw_per_hour, units.ramp_down_mw_per_hour)[:, None]
    start_mw, hours = _after_start(case, on, minutes)
    with np.errstate(invalid="ignore"):
        moved_mw = np.where(ramp == np.inf, np.inf, start_mw + ramp * hours)
    return np.where(hours >= 0, moved_mw, 0.0)


def due_mw(case: Case, award_mw: Floats, down: bool) -> Iterator[tuple[float, Floats]]:
    """Each response time of a direction, with what is due within it by unit and period."""
    reserves = case.reserves
    chosen = reserves.down[reserves.product] == down
    response = reserves.response_minutes[reserves.product]
    for minutes in np.unique(response[chosen & (response < np.inf)]).tolist():
        held_mw = by_account(case, award_mw, chosen & (response <= minutes))
        yield minutes, held_mw[: len(case.units.ids)]


def needed_ramps(case: Case, dispatch: FullDispatch) -> Floats:
    """The least ramp up, and the least down, that deliver each unit's awards in time."""
    ramps = np.zeros((2, len(case.units.ids)))
    for down in (False, True):
        way = (valuation.selling(case)[:, 0] < 0) != down
        for minutes, own_mw in due_mw(case, dispatch.award_mw, down):
            start_mw, hours = _after_start(case, dispatch.on, minutes)
            needed = ((own_mw - start_mw) / np.where(hours > 0, hours, np.inf)).max(axis=1)
            np.maximum.at(ramps, (way.astype(int), np.arange(len(way))), needed)
    return ramps


def _beyond_units(
    case: Case, dispatch: FullDispatch, down: bool, tolerance_mw: float
) -> Iterator[Violation]:
    reserves = case.reserves
    ids = case.units.ids + case.stores.ids
    measure = f"MW of {'down' if down else 'up'} reserve"
    chosen = reserves.down[reserves.product] == down
    held_mw = by_account(case, dispatch.award_mw, chosen)
    excess_mw = held_mw - room_mw(case, dispatch, down)
    yield from beyond(RULE, ids, held_mw, excess_mw, tolerance_mw, "beyond its room", measure)
    for minutes, own_mw in due_mw(case, dispatch.award_mw, down):
        excess_mw = own_mw - reach_mw(case, dispatch.on, down, minutes)
        what = f"beyond what it can deliver in {minutes:g} minutes"
        yield from beyond(RULE, ids, own_mw, excess_mw, tolerance_mw, what, measure)


def sustain_mwh(
    case: Case, award_mw: Floats, level_mwh: Floats, down: bool
) -> tuple[Floats, Floats]:
    """By storage unit and period, the energy that one direction's awards need, and that it has."""
    reserves = case.reserves
    stores = case.stores
    hours = reserves.sustain_minutes[reserves.product, None] / 60
    needed_mwh = by_account(case, award_mw * hours, reserves.down[reserves.product] == down)
    ends_mwh = np.array([np.column_stack([stores.initial_mwh, level_mwh[:, :-1]]), level_mwh])
    if down:
        spare_mwh = stores.capacity_mwh[:, None] - ends_mwh.max(axis=0)
        spare_mwh /= stores.charge_efficiency[:, None]
    else:
        spare_mwh = ends_mwh.min(axis=0) - stores.min_mwh[:, None]
        spare_mwh *= stores.discharge_efficiency[:, None]
    return needed_mwh[len(case.units.ids) :], spare_mwh.clip(0.0)


def _beyond_energy(
    case: Case, award_mw: Floats, level_mwh: Floats, down: bool, tolerance_mw: float
) -> Iterator[Violation]:
    needed_mwh, spare_mwh = sustain_mwh(case, award_mw, level_mwh, down)
    # Each period's tolerance in power adds up in the state of charge.
    tolerance_mwh = np.full(case.periods, tolerance_mw * case.period_hours).cumsum()
    tolerance_mwh += tolerance_mw
    measure = f"MWh of {'down' if down else 'up'} reserve"
    what = "beyond what its state of charge can sustain"
    excess_mwh = needed_mwh - spare_mwh
    yield from beyond(RULE, case.stores.ids, needed_mwh, excess_mwh, tolerance_mwh, what, measure)
