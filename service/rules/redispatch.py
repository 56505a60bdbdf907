"""Clearing the rest of a horizon again, with the periods before it fixed.

The rest is solved as a case of its own, and its result is joined to the published past.
"""

import re
from collections.abc import Iterator
from typing import Any

from gridclear.market import Case, Fault, InvalidInputError, verify
from gridclear.market.validation import find_faults
from gridclear.service.errors import refuse
from gridclear.service.rules import orders
from gridclear.v1 import case_pb2 as pb
from gridclear.v1.auction_pb2 import OrderChanges, PriceLimits
from gridclear.v1.result_pb2 import Infeasibility, Result
from gridclear.v1.service_pb2 import RedispatchRequest

_OPTIMAL_GAP = 1e-6


def power_in(case: pb.Case, result: Result, period: int) -> dict[str, float]:
    """The power of each unit that has an order in the period. No ramp holds the others."""
    running = {o.generator for o in case.offers if not o.periods or period in o.periods}
    running |= {b.customer for b in case.bids if not b.periods or period in b.periods}
    schedules = [*result.generators, *result.customers]
    return {s.id: max(s.mw[period - 1], 0.0) for s in schedules if s.id in running}


def start_from(case: pb.Case, initial_mw: dict[str, float]) -> None:
    units: list[pb.Generator | pb.Customer] = [*case.generators, *case.customers]
    for unit in units:
        unit.ClearField("initial_mw")
        if unit.id in initial_mw:
            unit.initial_mw = initial_mw[unit.id]


def _confine(changes: OrderChanges, first: int, horizon: int) -> Iterator[Fault]:
    for field in ("offers", "bids", "withdrawals"):
        for i, change in enumerate(getattr(changes, field)):
            if not change.periods:
                change.periods.extend(range(first, horizon + 1))
            elif (earliest := min(change.periods)) < first:
                problem = f"period {earliest} is fixed, as the re-dispatch begins at {first}"
                yield Fault(f"{field}[{i}].periods", problem)


def carried_over(published: pb.Case, attempt: pb.Case, first: int) -> pb.Case:
    """The published case until period `first`, and a failed re-dispatch's from then on."""
    case, horizon = pb.Case(), published.periods
    case.CopyFrom(attempt)
    del case.offers[:], case.bids[:], case.load_mw[:]
    for source, periods in ((published, range(1, first)), (attempt, range(first, horizon + 1))):
        to = {period: [period] for period in periods}
        case.offers.extend(orders.moved(source.offers, horizon, to))
        case.bids.extend(orders.moved(source.bids, horizon, to))
        load_mw = source.load_mw or [0.0]
        case.load_mw.extend(load_mw[(period - 1) % len(load_mw)] for period in periods)
    return case


def revised_case(
    case: pb.Case, request: RedispatchRequest, first: int, limits: PriceLimits
) -> pb.Case:
    """The whole horizon's case, with the request's changes from period `first` on."""
    frame, book = orders.split(case)
    horizon, remaining = case.periods, case.periods - first + 1
    changes = OrderChanges(
        offers=request.offers, bids=request.bids, withdrawals=request.withdrawals
    )
    refuse(_confine(changes, first, horizon))
    orders.OrderRules(frame, limits).check(changes)
    if given := list(request.load_mw):
        if len(given) not in (1, remaining, horizon):
            problem = f"has {len(given)} values; give one, the {remaining} left, or all {horizon}"
            raise InvalidInputError.at("load_mw", problem)
        refuse(find_faults(pb.Case(periods=len(given), load_mw=given)))
        old = list(frame.load_mw) or [0.0]
        frame.load_mw[:] = (old * horizon)[: first - 1] + (given * remaining)[-remaining:]
    revised = orders.join(frame, book | orders.amend(book, changes, horizon))
    refuse(find_faults(revised))
    return revised


def rest_of(case: pb.Case, published: Result, first: int) -> pb.Case:
    """The case of the periods from `first` on, starting where the published schedule stands."""
    rest = pb.Case()
    rest.CopyFrom(case)
    rest.periods = case.periods - first + 1
    for series in (rest.load_mw, rest.reserve_mw):
        if len(series) > 1:
            del series[: first - 1]
    to = {period: [period - first + 1] for period in range(first, case.periods + 1)}
    del rest.offers[:], rest.bids[:]
    rest.offers.extend(orders.moved(case.offers, case.periods, to))
    rest.bids.extend(orders.moved(case.bids, case.periods, to))
    start_from(rest, power_in(case, published, first - 1))
    if case.HasField("emission_cap"):
        emitted = verify(Case.from_message(case), published).unit_emission[:, : first - 1].sum()
        rest.emission_cap = max(case.emission_cap - float(emitted), 0.0)
    return rest


def _renumbered(sentence: str, first: int) -> str:
    def shift(numbers: re.Match[str]) -> str:
        return ", ".join(str(int(number) + first - 1) for number in numbers[0].split(", "))

    return re.sub(r"(?<=\bperiod )\d+(, \d+)*", shift, sentence)


def renumber(report: Infeasibility, first: int) -> None:
    """Make a report on the rest count its periods from the start of the whole horizon."""
    for obstacle in report.obstacles:
        if obstacle.period:
            obstacle.period += first - 1
        obstacle.message = _renumbered(obstacle.message, first)


def _prepend(message: Any, past: Any, periods: int) -> None:
    """Every repeated number in a result is a series with one value a period."""
    for field in message.DESCRIPTOR.fields:
        if field.is_repeated and field.type == field.TYPE_DOUBLE:
            series, before = getattr(message, field.name), getattr(past, field.name)[:periods]
            if series or before:
                series[:] = [*(before or [0.0] * periods), *series]


def spliced(case: pb.Case, published: Result, rest: Result, first: int) -> Result:
    """The whole horizon's result: schedules, prices and money as published, then the new ones."""
    whole = Result()
    whole.CopyFrom(rest)
    for new, old in (
        (whole, published),
        (whole.settlement, published.settlement),
        *zip(whole.generators, published.generators, strict=True),
        *zip(whole.customers, published.customers, strict=True),
        *zip(whole.settlement.accounts, published.settlement.accounts, strict=True),
    ):
        _prepend(new, old, first - 1)
    audit = verify(Case.from_message(case), whole)
    if audit.violations:
        raise RuntimeError(f"the re-dispatch failed its audit: {audit.violations[0].message}")
    for total in ("welfare", "benefit", "cost", "emission", "imbalance_cost"):
        setattr(whole, total, getattr(audit, total))
    past_welfare = whole.welfare - rest.welfare
    for record in whole.convergence:
        for field in ("welfare", "welfare_bound"):
            if record.HasField(field):
                setattr(record, field, getattr(record, field) + past_welfare)
    if rest.HasField("welfare_bound"):
        whole.welfare_bound = max(rest.welfare_bound + past_welfare, whole.welfare)
        whole.gap = (whole.welfare_bound - whole.welfare) / max(abs(whole.welfare), 1.0)
        whole.optimal = whole.gap <= _OPTIMAL_GAP
    whole.notes[:] = [
        f"Re-dispatched from period {first}. Earlier periods keep their schedules, prices and "
        "settlement, and the bound holds for schedules that keep them too.",
        *(_renumbered(note, first) for note in rest.notes),
    ]
    return whole
