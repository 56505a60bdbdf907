"""Follows each unit through all the days as one horizon, by its registered terms alone.

It reads no day's book, and so none of the initial states that the service worked out.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from gridclear.v1.case_pb2 import Case, Customer, Generator, Storage
from gridclear.v1.result_pb2 import Result

_TOLERANCE = 1e-5  # MW or MWh


class Hour(NamedTuple):
    place: str
    mw: float
    on: bool
    tripped: bool


def _ramp_faults(unit: Generator | Customer, hours: list[Hour]) -> Iterator[str]:
    rise, fall = (
        getattr(unit, name) if unit.HasField(name) else math.inf
        for name in ("ramp_up_mw_per_hour", "ramp_down_mw_per_hour")
    )
    before = unit.initial_mw if unit.HasField("initial_mw") else None
    for hour in hours:
        step = 0 if before is None or not hour.on else hour.mw - before
        if not -fall - _TOLERANCE <= step <= rise + _TOLERANCE:
            yield f"{hour.place} moves by {step:g} MW"
        before = hour.mw if hour.on else None


def _switching_faults(unit: Generator, hours: list[Hour]) -> Iterator[str]:
    rules = unit.commitment
    start_mw, stop_mw, held = (
        getattr(rules, name) if rules.HasField(name) else math.inf
        for name in ("startup_limit_mw", "shutdown_limit_mw", "initial_hours")
    )
    was_on, was_mw = rules.initially_on, unit.initial_mw
    for hour in hours:
        starts, stops = hour.on and not was_on, was_on and not (hour.on or hour.tripped)
        if starts and (held < rules.min_down_hours or hour.mw > start_mw + _TOLERANCE):
            yield f"{hour.place} starts after {held:g} h, at {hour.mw:g} MW"
        if stops and (held < rules.min_up_hours or was_mw > stop_mw + _TOLERANCE):
            yield f"{hour.place} stops after {held:g} h, from {was_mw:g} MW"
        held = held + 1 if hour.on == was_on else 1
        was_on, was_mw = hour.on, hour.mw


def _level_faults(store: Storage, days: Mapping[str, Result]) -> Iterator[str]:
    level_mwh = store.initial_mwh
    for name, result in days.items():
        [schedule] = (found for found in result.storages if found.id == store.id)
        for t, (mw, stated_mwh) in enumerate(zip(schedule.mw, schedule.level_mwh, strict=True), 1):
            level_mwh -= mw / store.discharge_efficiency if mw > 0 else mw * store.charge_efficiency
            least_mwh = max(store.min_mwh, store.final_mwh if t == len(schedule.mw) else 0)
            within = least_mwh - _TOLERANCE <= level_mwh <= store.capacity_mwh + _TOLERANCE
            if not within or abs(level_mwh - stated_mwh) > _TOLERANCE:
                yield f"{name} period {t}: {store.id} holds {level_mwh:g} MWh, told {stated_mwh:g}"
                level_mwh = stated_mwh


def faults(
    case: Case, days: Mapping[str, Result], trips: Mapping[tuple[str, str], Sequence[int]]
) -> Iterator[str]:
    """`days` are hourly and in order. `trips` has the periods out, by day and unit."""
    for unit in (*case.generators, *case.customers):
        hours = []
        for name, result in days.items():
            [schedule] = (s for s in (*result.generators, *result.customers) if s.id == unit.id)
            for t, mw in enumerate(schedule.mw, 1):
                tripped = t in trips.get((name, unit.id), ())
                on = schedule.on[t - 1] if schedule.on else not tripped
                hours.append(Hour(f"{name} period {t}: {unit.id}", mw, on, tripped))
        yield from _ramp_faults(unit, hours)
        if isinstance(unit, Generator) and unit.HasField("commitment"):
            yield from _switching_faults(unit, hours)
    for store in case.storages:
        yield from _level_faults(store, days)
