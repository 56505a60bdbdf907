"""Lets a unit's limits win over its ramp, where a conflict shows too late to refuse an order.

The case is changed as little as its format allows, so that any tool can audit the result against
it. The units as registered stay in the auction's frame.
"""

import math
import re
from collections.abc import Collection, Iterator
from itertools import pairwise

from gridclear.market import Case, verify
from gridclear.market.audit import TOLERANCE_MW
from gridclear.service.rules import reach
from gridclear.service.rules.reach import RAMP_FIELDS, Course, Steps, Unit, units_of
from gridclear.v1 import case_pb2 as pb
from gridclear.v1.result_pb2 import Result

# A ramp is raised in whole steps of this size, so that it reads as a plain number.
_STEPS_PER_MW = 10**6
# Losses may take some of what the generators offer, but not half.
_SURELY_DELIVERED = 0.5
_NOTE = "The limits of {unit!r} win over its ramp in period {period}, by {mw:.6g} MW."
_NOTED = re.compile(r"The limits of (.+) win over its ramp in period (\d+), by \S+ MW\.")


def _copy(case: pb.Case) -> pb.Case:
    copy = pb.Case()
    copy.CopyFrom(case)
    return copy


def _courses(case: pb.Case, units: Collection[Unit]) -> list[Course]:
    orders: dict[str, list[pb.Offer | pb.Bid]] = {unit.id: [] for unit in units}
    for offer in case.offers if orders else ():
        orders.get(offer.generator, []).append(offer)
    for bid in case.bids if orders else ():
        orders.get(bid.customer, []).append(bid)
    return [reach.course_of(unit, orders[unit.id], case.periods) for unit in units]


def _hours(case: pb.Case) -> float:
    return (case.period_minutes or 60) / 60


def within_reach(ordered: pb.Case) -> pb.Case:
    """The case in which every unit can follow its orders."""
    case = _copy(ordered)
    hours, ramped = _hours(case), list(filter(reach.has_ramp, units_of(case)))
    for unit, course in zip(ramped, _courses(case, ramped), strict=True):
        if any(reach.conflicts(course, Steps.of(unit, hours), reach.start_of(unit))):
            _quicken(unit, course, hours)
            _move_start(unit, course, hours)
    if case.HasField("shortage_price"):
        _free_unsupplied_buyers(case)
    return case


def _quicken(unit: Unit, course: Course, hours: float) -> None:
    """Raise the ramps to the least with which the orders agree among themselves."""
    own = Steps.of(unit, hours)

    def suffice(steps: Steps) -> bool:
        return not any(reach.conflicts(course, steps))

    def at_least(count: int) -> Steps:
        return Steps(*(max(step, count / _STEPS_PER_MW) for step in own))

    if suffice(own):
        return
    too_few, enough = 0, math.ceil(max(r[-1][1] for r in course if r) * _STEPS_PER_MW) + 1
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if suffice(at_least(middle)) else (middle, enough)
    both = at_least(enough)
    choices = Steps(own.rise_mw, both.fall_mw), Steps(both.rise_mw, own.fall_mw), both
    least = next(steps for steps in choices if suffice(steps))
    for name, old, new in zip(RAMP_FIELDS, own, least, strict=True):
        if new > old:
            setattr(unit, name, new / hours)


def _move_start(unit: Unit, course: Course, hours: float) -> None:
    """Move `initial_mw` to the nearest power from which all the orders can be followed."""
    steps = Steps.of(unit, hours).backwards()
    first = reach.reachable(course[::-1], steps)[-1]
    if first and unit.HasField("initial_mw"):
        was_mw = unit.initial_mw
        nearest = (min(max(was_mw, low), high) for low, high in reach.widened(first, steps))
        unit.initial_mw = min(nearest, key=lambda mw: abs(mw - was_mw))


def _held_up_mw(unit: Unit, course: Course, hours: float) -> list[float]:
    """How far the ramps hold the unit above its minimum, in each period."""
    path = reach.passable(unit, course, hours)
    return [
        at[0][0] - own[0][0] if at and own else 0.0 for at, own in zip(path, course, strict=True)
    ]


def _free_unsupplied_buyers(case: pb.Case) -> None:
    """A bid's minimum can be shed, but not what a ramp adds to it. So supply is a limit too."""
    hours, buyers = _hours(case), list(filter(reach.has_ramp, case.customers))
    held = [_held_up_mw(u, c, hours) for u, c in zip(buyers, _courses(case, buyers), strict=True)]
    if not any(map(any, held)):
        return
    supply_mw = [0.0] * case.periods
    for unit, course in zip(case.generators, _courses(case, case.generators), strict=True):
        for t, at in enumerate(reach.passable(unit, course, hours)):
            supply_mw[t] += at[-1][1] if at else 0.0
    delivered = _SURELY_DELIVERED if case.losses.rows else 1.0
    freed: set[int] = set()
    for t, mw in enumerate(supply_mw):
        needs = sorted((own[t], k) for k, own in enumerate(held) if k not in freed)
        while sum(need_mw for need_mw, _ in needs) > delivered * mw:
            freed.add(needs.pop()[1])
    for k in freed:
        buyers[k].ClearField("ramp_up_mw_per_hour")
        buyers[k].ClearField("ramp_down_mw_per_hour")


def _broken_steps(ordered: pb.Case, result: Result) -> Iterator[tuple[str, int, float]]:
    for violation in verify(Case.from_message(ordered), result).violations:
        if violation.rule == "ramp":
            yield violation.unit, violation.period, violation.amount


def admitting(ordered: pb.Case, result: Result) -> pb.Case:
    """The case with ramps just quick enough for a schedule that was joined from two runs."""
    case, hours = _copy(ordered), _hours(ordered)
    power = {unit.id: unit.mw for unit in [*result.generators, *result.customers]}
    ramped = list(filter(reach.has_ramp, units_of(case)))
    for unit, course in zip(ramped, _courses(case, ramped), strict=True):
        path = [unit.initial_mw if unit.HasField("initial_mw") else None]
        path += [mw if on else None for mw, on in zip(power[unit.id], course, strict=True)]
        moves = [0.0, *(b - a for a, b in pairwise(path) if a is not None and b is not None)]
        needed = max(moves), -min(moves)
        for name, own, mw in zip(RAMP_FIELDS, Steps.of(unit, hours), needed, strict=True):
            if mw > own + TOLERANCE_MW:
                setattr(unit, name, mw / hours)
    return case


def restore_ramps(case: pb.Case, frame: pb.Case) -> None:
    """Give the units of a stored book the ramps that they are registered with."""
    for unit, registered in zip(units_of(case), units_of(frame), strict=True):
        for field, value in registered.ListFields():
            if field.name in RAMP_FIELDS:
                setattr(unit, field.name, value)


def notes_on(ordered: pb.Case, result: Result, first: int) -> list[str]:
    """A note for each step, from period `first` on, that a unit's ramp does not allow."""
    return [
        _NOTE.format(unit=unit, period=period, mw=mw)
        for unit, period, mw in _broken_steps(ordered, result)
        if period >= first
    ]


def noted(
    result: Result, *, units: Collection[str] | None = None, before: float = math.inf
) -> list[str]:
    """Those of a result's notes that `notes_on` wrote, on these units and before that period."""
    names = None if units is None else set(map(repr, units))
    return [
        match[0]
        for match in map(_NOTED.fullmatch, result.notes)
        if match and (names is None or match[1] in names) and int(match[2]) < before
    ]
