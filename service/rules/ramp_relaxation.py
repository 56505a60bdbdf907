"""Relaxes a unit's ramp limits, where they conflict with an order that it is too late to refuse.

The case is changed as little as its format allows, so that any tool can audit the result against
it. The units as registered stay in the auction's frame.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from itertools import pairwise

from gridclear.market import Case, verify
from gridclear.market.audit import TOLERANCE_MW
from gridclear.market.audit.dispatch import complete, read_dispatch
from gridclear.market.audit.reserves import needed_ramps
from gridclear.market.checks.orders import order_max_mw
from gridclear.service.rules import reachability
from gridclear.service.rules.initial_conditions import on_flags
from gridclear.service.rules.orders import copy_of, covered
from gridclear.service.rules.reachability import (
    RAMP_FIELDS,
    Ramps,
    has_ramp,
    initial_range,
    units_of,
)
from gridclear.service.rules.unit_constraints import UnitConstraints, is_committable, orders_by_unit
from gridclear.v1 import case_pb2 as pb
from gridclear.v1.result_pb2 import Result

# A ramp is rounded up to this resolution, so that it reads as a plain number.
_STEPS_PER_MW = 10**6


def relax_ramps(ordered: pb.Case) -> pb.Case:
    """The case in which every unit can follow its orders. Each `must_run` must be attainable."""
    case = copy_of(ordered)
    for constraints in UnitConstraints.of(case, list(filter(has_ramp, units_of(case)))):
        unit = constraints.unit
        if any(constraints.conflicts(Ramps.of(unit, constraints.hours), initial_range(unit))):
            _raise_ramps(constraints)
            (_search_initial_mw if is_committable(unit) else _move_initial_mw)(constraints)
    return case


def _min_change_mw(constraints: UnitConstraints, suffices: Callable[[float], bool]) -> float:
    """The least change that suffices, by bisection. The unit's whole range always does."""
    top = max([constraints.unit.initial_mw, *(at[-1][1] for at in constraints.envelope if at)])
    counts = range(math.ceil(top * _STEPS_PER_MW) + 1)
    return bisect_left(counts, True, key=lambda n: suffices(n / _STEPS_PER_MW)) / _STEPS_PER_MW


def _raise_ramps(constraints: UnitConstraints) -> None:
    """Raise the ramps to the least with which the orders agree among themselves."""
    own = Ramps.of(constraints.unit, constraints.hours)

    def suffice(ramps: Ramps) -> bool:
        return not any(constraints.conflicts(ramps))

    def at_least(mw: float) -> Ramps:
        return Ramps(*(max(step, mw) for step in own))

    if suffice(own):
        return
    both = at_least(_min_change_mw(constraints, lambda mw: suffice(at_least(mw))))
    choices = Ramps(own.up_mw, both.down_mw), Ramps(both.up_mw, own.down_mw)
    least = next(filter(suffice, choices), both)
    for name, old, new in zip(RAMP_FIELDS, own, least, strict=True):
        if new > old:
            setattr(constraints.unit, name, new / constraints.hours)


def _move_initial_mw(constraints: UnitConstraints) -> None:
    """Move `initial_mw` to the nearest power from which all the orders can be followed."""
    unit = constraints.unit
    ramps = Ramps.of(unit, constraints.hours).backwards()
    first = reachability.reachable(constraints.envelope[::-1], ramps)[-1]
    if first and unit.HasField("initial_mw"):
        was_mw = unit.initial_mw
        nearest = (min(max(was_mw, low), high) for low, high in reachability.widen(first, ramps))
        unit.initial_mw = min(nearest, key=lambda mw: abs(mw - was_mw))


def _search_initial_mw(constraints: UnitConstraints) -> None:
    """The same by bisection, for a committable unit, whose reachability has no backward pass."""
    unit = constraints.unit
    ramps = Ramps.of(unit, constraints.hours)
    was_mw = unit.initial_mw

    def follows(low_mw: float, high_mw: float) -> bool:
        return not any(constraints.conflicts(ramps, [(max(low_mw, 0.0), high_mw)]))

    if unit.HasField("initial_mw"):
        jump_mw = _min_change_mw(constraints, lambda mw: follows(was_mw - mw, was_mw + mw))
        unit.ClearField("initial_mw")  # stays unknown if rounding skips the only feasible power
        for mw in (was_mw + jump_mw, max(was_mw - jump_mw, 0.0)):
            if follows(mw, mw):
                unit.initial_mw = mw


def relax_to_fit(ordered: pb.Case, result: Result) -> pb.Case:
    """The case with limits just wide enough for a schedule that was spliced from two runs."""
    case = copy_of(ordered)
    hours = reachability.hours_of(ordered)
    on = on_flags(ordered, result)
    power = {unit.id: unit.mw for unit in [*result.generators, *result.customers]}
    held = _ramps_for_awards(ordered, result)
    for unit in filter(has_ramp, units_of(case)):
        was_off = is_committable(unit) and not unit.commitment.initially_on
        path = [unit.initial_mw if unit.HasField("initial_mw") and not was_off else None]
        path += [mw if runs else None for mw, runs in zip(power[unit.id], on[unit.id], strict=True)]
        moves = [0.0, *(b - a for a, b in pairwise(path) if a is not None and b is not None)]
        needed = map(
            max, (max(moves), -min(moves)), (hours * ramp for ramp in held.get(unit.id, (0.0, 0.0)))
        )
        for name, own, mw in zip(RAMP_FIELDS, Ramps.of(unit, hours), needed, strict=True):
            if mw > own + TOLERANCE_MW:
                setattr(unit, name, mw / hours)
    _relax_shutdown_limits(case, result)
    return case


def _ramps_for_awards(ordered: pb.Case, result: Result) -> dict[str, tuple[float, float]]:
    """The least ramps up and down, in MW an hour, with which each unit can deliver its awards."""
    if not result.reserve_awards:
        return {}
    case = Case.from_message(ordered)
    up, down = needed_ramps(case, complete(case, read_dispatch(case, result))).tolist()
    return dict(zip(case.units.ids, zip(up, down, strict=True), strict=True))


def _relax_shutdown_limits(case: pb.Case, result: Result) -> None:
    """A stop as a run begins cannot take back the output or the reserve of the period before."""
    limited = {u.id: u for u in case.generators if u.commitment.HasField("shutdown_limit_mw")}
    if not limited:
        return
    audit = verify(Case.from_message(case), result)
    lost_mw = audit.reserve_shortage_mw - (list(result.reserve_shortage_mw) or 0.0)
    short = {t for t, mw in enumerate(lost_mw, 1) if mw > TOLERANCE_MW}
    short |= {violation.period for violation in audit.violations if violation.rule == "reserve"}
    orders = orders_by_unit(case, limited.values())
    for schedule in (unit for unit in result.generators if unit.id in limited):
        rules = limited[schedule.id].commitment
        tops_mw = {
            t: order_max_mw(o)
            for o in orders[schedule.id]
            for t in covered(o.periods, case.periods)
        }
        for t, (now, then) in enumerate(pairwise(schedule.on), 1):
            needed_mw = tops_mw.get(t, 0.0) if t in short else schedule.mw[t - 1]
            stops = now and not then and t + 1 in tops_mw
            if stops and needed_mw > rules.shutdown_limit_mw + TOLERANCE_MW:
                rules.shutdown_limit_mw = needed_mw


def restore_limits(case: pb.Case, frame: pb.Case, *, as_solved: bool = False) -> None:
    """Give the units of a stored book the limits that they are registered with.

    `as_solved` undoes only `relax_to_fit`, and leaves what was relaxed before the solve.
    """
    for unit, registered in zip(units_of(case), units_of(frame), strict=True):
        for field, value in registered.ListFields():
            if field.name in RAMP_FIELDS and (has_ramp(unit) or not as_solved):
                setattr(unit, field.name, value)
    for generator, known in zip(case.generators, frame.generators, strict=True):
        if known.commitment.HasField("shutdown_limit_mw"):
            generator.commitment.shutdown_limit_mw = known.commitment.shutdown_limit_mw
    for storage, stated in zip(case.storages, frame.storages, strict=True):
        if stated.HasField("final_mwh") and not as_solved:
            storage.final_mwh = stated.final_mwh
