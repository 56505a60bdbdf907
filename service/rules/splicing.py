"""Splices the result of a re-dispatch onto the published past, and settles the whole day."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gridclear.market import Case, verify
from gridclear.market.audit import TOLERANCE_MW, Audit
from gridclear.market.audit.dispatch import read_dispatch, read_requirement_prices
from gridclear.market.case import Floats
from gridclear.market.results.writing import IMBALANCE_NOTES, requirement_notes, write_award_prices
from gridclear.market.settlement import forced_loss, settle
from gridclear.service.rules.orders import copy_of
from gridclear.service.rules.ramp_relaxation import relax_to_fit
from gridclear.solvers.best_response import running_less
from gridclear.v1 import case_pb2 as pb
from gridclear.v1.result_pb2 import Infeasibility, ReserveAward, Result

_OPTIMAL_GAP = 1e-6
_RELATIVE_TOLERANCE = 1e-9


class EarlierVersion(NamedTuple):
    book: pb.Case
    result: Result
    replaced_from: int  # the first period that a later version decided anew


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


def _prepend(message: Any, past: Any, periods: int, rest: int) -> None:
    """Every repeated number or flag in a result has one value a period, or none for zeros."""
    for field in message.DESCRIPTOR.fields:
        if field.is_repeated and field.type in (field.TYPE_DOUBLE, field.TYPE_BOOL):
            series = getattr(message, field.name)
            before = getattr(past, field.name)[:periods]
            if series or before:
                series[:] = [*(before or [0.0] * periods), *(series or [0.0] * rest)]


def _concatenated(published: Result, rest: Result, first: int) -> Result:
    whole = copy_of(rest)
    pairs: list[tuple[Any, Any]] = [(whole, published), (whole.settlement, published.settlement)]
    pairs += zip(whole.settlement.accounts, published.settlement.accounts, strict=True)
    for field in (
        "generators",
        "customers",
        "storages",
        "buses",
        "lines",
        "links",
        "reserve_requirements",
    ):
        pairs += zip(getattr(whole, field), getattr(published, field), strict=True)
    for new, old in pairs:
        _prepend(new, old, first - 1, len(rest.prices))
    del whole.binding_lines[:]
    whole.binding_lines.extend(line for line in published.binding_lines if line.period < first)
    for line in rest.binding_lines:
        whole.binding_lines.append(line)
        whole.binding_lines[-1].period += first - 1
    return whole


def _join_awards(
    ordered: pb.Case, published: Result, rest: Result, first: int
) -> list[ReserveAward]:
    """Without prices. A unit may offer a product only before period `first`, or only from then."""
    before, after = (
        {(award.unit, award.product): award.mw for award in result.reserve_awards}
        for result in (published, rest)
    )
    none = [0.0] * ordered.periods
    return [
        ReserveAward(
            unit=key[0],
            product=key[1],
            mw=[*before.get(key, none)[: first - 1], *after.get(key, none[first - 1 :])],
        )
        for key in dict.fromkeys((offer.unit, offer.product) for offer in ordered.reserve_offers)
    ]


def _column(result: Result, name: str) -> Floats:
    rows = [getattr(account, name) for account in result.settlement.accounts]
    return np.array(rows, dtype=float).reshape(-1, len(result.prices))


def _clamp_past_lost_opportunity(whole: Result, first: int) -> None:
    """A unit's own best schedule may lose early to gain later, but that later part is replaced.

    It could have kept to what was published, so the past's lost opportunity cost is not negative.
    """
    for account in whole.settlement.accounts:
        account.lost_opportunity[first - 1] -= min(sum(account.lost_opportunity[: first - 1]), 0.0)


def _forced(case: Case, result: Result, audit: Audit, first: int) -> Floats:
    dispatch = read_dispatch(case, result)
    less = partial(running_less, case)
    return forced_loss(case, dispatch, audit, result, first, less)


def _forced_by_dropped_terms(
    case: Case, whole: Result, audit: Audit, earlier: Sequence[EarlierVersion]
) -> Floats:
    """A unit's past loss stays its own, though the order that forced it has since been changed."""
    dropped = np.zeros(len(whole.settlement.accounts))
    for book, result, first in earlier:
        before = Case.from_message(book)
        then = _forced(before, result, verify(before, result), first)
        if then.any():
            dropped = np.maximum(dropped, then - _forced(case, whole, audit, first))
    return dropped


def _make_whole_again(
    case: Case, whole: Result, audit: Audit, first: int, earlier: Sequence[EarlierVersion]
) -> None:
    """Each unit gets its loss over the spliced day. The past stays, so the rest corrects it."""
    settlement = whole.settlement
    at_once = copy_of(whole)
    at_once.ClearField("settlement")
    # Neither run knew the lost opportunity cost at the spliced prices.
    settle(case, read_dispatch(case, whole), audit, None, at_once, partial(running_less, case))
    owed = _column(at_once, "make_whole")
    paid = _column(whole, "make_whole")
    total = owed.sum(axis=1)
    if total.any():
        total = np.maximum(total - _forced_by_dropped_terms(case, whole, audit, earlier), 0.0)
    earned = (
        _column(whole, "energy") + _column(whole, "reserve") + _column(whole, "emission_charge")
    )
    rest = slice(first - 1, None)
    left = total - paid[:, : first - 1].sum(axis=1)
    left[np.abs(left) <= _RELATIVE_TOLERANCE * (1 + owed.sum(axis=1))] = 0.0
    # It goes to the periods that lose money, or else to the first.
    weights = owed[:, rest].copy()
    weights[~weights.any(axis=1), 0] = 1.0
    due = weights / weights.sum(axis=1, keepdims=True) * left[:, None] + 0.0
    extra = due - paid[:, rest]
    for row in np.flatnonzero(extra.any(axis=1)).tolist():
        settlement.accounts[row].make_whole[rest] = due[row].tolist()
        settlement.accounts[row].payment[rest] = (earned[row, rest] + due[row]).tolist()
    if case.minimums_at_own_risk:
        for account, avoidable in zip(settlement.accounts, total, strict=True):
            account.lost_opportunity[first - 1] += max(avoidable - sum(account.lost_opportunity), 0)
    balance = np.array(settlement.operator_balance[rest]) - extra.sum(axis=0)
    settlement.operator_balance[rest] = balance.tolist()


def _notes_on_the_past(published: Result, first: int) -> Iterator[str]:
    for field, words in IMBALANCE_NOTES.items():
        series = getattr(published, field)[: first - 1]
        if periods := [str(t) for t, mw in enumerate(series, 1) if mw > TOLERANCE_MW]:
            yield f"{words} in period {', '.join(periods)}, as published before."
    yield from (f"{note}, as published before." for note in requirement_notes(published, first - 1))


def spliced(
    ordered: pb.Case, published: Result, rest: Result, first: int, earlier: Sequence[EarlierVersion]
) -> Result:
    """The whole horizon's result: schedules, prices and money as published, then the new ones.

    `earlier` matters only with `minimums_at_own_risk`.
    """
    whole = _concatenated(published, rest, first)
    del whole.reserve_awards[:]
    whole.reserve_awards.extend(_join_awards(ordered, published, rest, first))
    case = Case.from_message(relax_to_fit(ordered, whole))
    write_award_prices(case, read_requirement_prices(case, whole), whole)
    audit = verify(case, whole)
    if audit.violations:
        raise RuntimeError(f"the re-dispatch failed its audit: {audit.violations[0].message}")
    for total in ("welfare", "benefit", "cost", "emission", "imbalance_cost"):
        setattr(whole, total, getattr(audit, total))
    _clamp_past_lost_opportunity(whole, first)
    _make_whole_again(case, whole, audit, first, earlier)
    past_welfare = whole.welfare - rest.welfare
    for record in whole.convergence:
        for field in ("welfare", "welfare_bound"):
            if record.HasField(field):
                setattr(record, field, getattr(record, field) + past_welfare)
    if rest.HasField("welfare_bound"):
        whole.welfare_bound = max(rest.welfare_bound + past_welfare, whole.welfare)
        whole.gap = (whole.welfare_bound - whole.welfare) / max(abs(whole.welfare), 1.0)
        whole.optimal = whole.gap <= _OPTIMAL_GAP
    whole.price_gap *= max(abs(rest.welfare), 1.0) / max(abs(whole.welfare), 1.0)
    whole.notes[:] = [
        f"Re-dispatched from period {first}. Earlier periods keep their schedules, prices and "
        "settlement, and the bound holds for schedules that keep them too.",
        *_notes_on_the_past(published, first),
        *(_renumbered(note, first) for note in rest.notes),
    ]
    return whole
