"""Clearing the rest of a horizon again, with the periods before it fixed.

The rest is solved as a case of its own, and its result is spliced onto the published past.
"""

from collections.abc import Iterator, Sequence

from gridclear.market import Case, Fault, verify
from gridclear.market.checks.validation import find_faults
from gridclear.service.errors import refuse
from gridclear.service.rules import orders, timeline
from gridclear.service.rules.grid import change_grid
from gridclear.service.rules.initial_conditions import carry_over, set_initial_mw
from gridclear.service.rules.order_rules import OrderRules
from gridclear.service.rules.reachability import units_of
from gridclear.service.rules.reserves import change_requirements
from gridclear.v1 import case_pb2 as pb
from gridclear.v1.auction_pb2 import GridChanges, OrderChanges, PriceLimits, RequirementChange
from gridclear.v1.result_pb2 import Result


def reset_start(case: pb.Case, source: pb.Case) -> None:
    """Take the initial power and the emission cap, which a run may have relaxed, from `source`."""
    set_initial_mw(case, {u.id: u.initial_mw for u in units_of(source) if u.HasField("initial_mw")})
    if source.HasField("emission_cap"):
        case.emission_cap = source.emission_cap


def _confine(changes: OrderChanges, first: int, horizon: int) -> Iterator[Fault]:
    for field, some in changes.ListFields():
        for i, change in enumerate(some):
            path = f"{field.name}[{i}].periods"
            yield from timeline.confine(first, horizon, change.periods, path)


def with_failed_attempt(published: pb.Case, attempt: pb.Case, first: int) -> pb.Case:
    """The published case until period `first`, and a failed re-dispatch's from then on."""
    case = timeline.concatenated(published, attempt, first)
    reset_start(case, published)
    return case


def revised_case(
    case: pb.Case,
    changes: OrderChanges,
    load_mw: Sequence[float],
    first: int,
    limits: PriceLimits,
    grid: GridChanges | None = None,
    requirements: Sequence[RequirementChange] = (),
) -> pb.Case:
    """The whole horizon's case, with the changes and the forecast from period `first` on.

    No ramp or down time refuses a change here, as a derating must be taken as it comes.
    """
    frame, book = orders.split(case)
    horizon = case.periods
    refuse(_confine(changes, first, horizon))
    OrderRules(frame, limits).check(changes)
    if load_mw:
        timeline.replace_from(first, horizon, frame.load_mw, load_mw, "load_mw")
    change_grid(frame, grid or GridChanges(), first)
    change_requirements(frame, requirements, first)
    revised = orders.join(frame, book | orders.amend(book, changes, horizon))
    refuse(find_faults(revised))
    return revised


def rest_of(case: pb.Case, published: Result, first: int) -> pb.Case:
    """The case of the periods from `first` on, starting where the published schedule stands."""
    rest = timeline.laid_on(case, range(first, case.periods + 1))
    carry_over(rest, case, published, first - 1)
    if case.HasField("emission_cap"):
        emitted = verify(Case.from_message(case), published).unit_emission[:, : first - 1].sum()
        rest.emission_cap = max(case.emission_cap - float(emitted), 0.0)
    return rest
