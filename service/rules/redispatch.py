"""Clearing the rest of a horizon again, with the periods before it fixed.

The rest is solved as a case of its own, and its result is joined to the published past.
"""

from collections.abc import Iterator, Sequence

from gridclear.market import Case, Fault, InvalidInputError, verify
from gridclear.market.validation import find_faults
from gridclear.service.errors import refuse
from gridclear.service.rules import orders
from gridclear.service.rules.orders import OrderRules
from gridclear.service.rules.reach import units_of
from gridclear.v1 import case_pb2 as pb
from gridclear.v1.auction_pb2 import OrderChanges, PriceLimits
from gridclear.v1.result_pb2 import Result


def power_in(case: pb.Case, result: Result, period: int) -> dict[str, float]:
    """The power of each unit that has an order in the period. No ramp holds the others."""
    running = {o.generator for o in case.offers if not o.periods or period in o.periods}
    running |= {b.customer for b in case.bids if not b.periods or period in b.periods}
    schedules = [*result.generators, *result.customers]
    return {s.id: max(s.mw[period - 1], 0.0) for s in schedules if s.id in running}


def start_from(case: pb.Case, initial_mw: dict[str, float]) -> None:
    for unit in units_of(case):
        unit.ClearField("initial_mw")
        if unit.id in initial_mw:
            unit.initial_mw = initial_mw[unit.id]


def restart(case: pb.Case, source: pb.Case) -> None:
    """Take the starts and the emission cap, over which a unit's limits can win, from `source`."""
    start_from(case, {u.id: u.initial_mw for u in units_of(source) if u.HasField("initial_mw")})
    if source.HasField("emission_cap"):
        case.emission_cap = source.emission_cap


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
    restart(case, published)
    del case.offers[:], case.bids[:], case.load_mw[:]
    for source, periods in ((published, range(1, first)), (attempt, range(first, horizon + 1))):
        to = {period: [period] for period in periods}
        case.offers.extend(orders.moved(source.offers, horizon, to))
        case.bids.extend(orders.moved(source.bids, horizon, to))
        load_mw = source.load_mw or [0.0]
        case.load_mw.extend(load_mw[(period - 1) % len(load_mw)] for period in periods)
    return case


def revised_case(
    case: pb.Case, changes: OrderChanges, load_mw: Sequence[float], first: int, limits: PriceLimits
) -> pb.Case:
    """The whole horizon's case, with the changes and the forecast from period `first` on.

    No ramp refuses a change here, as a derating must be taken as it comes.
    """
    frame, book = orders.split(case)
    horizon, remaining = case.periods, case.periods - first + 1
    refuse(_confine(changes, first, horizon))
    OrderRules(frame, limits).check(changes)
    if given := list(load_mw):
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
