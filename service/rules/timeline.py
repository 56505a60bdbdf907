"""Moves and changes a case's data period by period: its series, outages, ratings, orders."""

from collections.abc import Iterator, Mapping, MutableSequence, Sequence

from gridclear.market import Fault, InvalidInputError
from gridclear.market.checks.fields import check_series
from gridclear.service.errors import refuse
from gridclear.service.rules import orders
from gridclear.v1 import case_pb2 as pb


def _series_of(case: pb.Case) -> list[MutableSequence[float]]:
    network = case.network
    return [
        case.load_mw,
        case.reserve_mw,
        *(requirement.mw for requirement in case.reserve_requirements),
        *(bus.load_mw for bus in network.buses),
        *(series for link in network.links for series in (link.min_mw, link.max_mw)),
    ]


def _in_full(series: Sequence[float], horizon: int) -> list[float]:
    return list(series) if len(series) > 1 else (list(series) or [0.0]) * horizon


def ratings_of(line: pb.Line, horizon: int) -> dict[int, pb.LineRating]:
    """The rating in each period that has one."""
    return {t: rating for rating in line.ratings for t in orders.covered(rating.periods, horizon)}


def set_ratings(line: pb.Line, ratings: Mapping[int, pb.LineRating]) -> None:
    """Gives the line these limits by period. Periods with equal limits share one rating."""
    merged: dict[bytes, pb.LineRating] = {}
    for period, rating in sorted(ratings.items()):
        limits = pb.LineRating(**{f.name: mw for f, mw in rating.ListFields() if not f.is_repeated})
        merged.setdefault(limits.SerializeToString(), limits).periods.append(period)
    del line.ratings[:]
    line.ratings.extend(merged.values())


def destinations(sources: Sequence[int]) -> dict[int, list[int]]:
    """For each old period, the new ones that take from it."""
    to: dict[int, list[int]] = {}
    for period, source in enumerate(sources, 1):
        to.setdefault(source, []).append(period)
    return to


def laid_on(case: pb.Case, sources: Sequence[int]) -> pb.Case:
    """A case whose periods are copies of the periods `sources` of `case`, in that order."""
    laid = orders.copy_of(case)
    to = destinations(sources)
    laid.periods = len(sources)
    for series in _series_of(laid):
        if len(series) > 1:
            series[:] = [series[source - 1] for source in sources]
    for line in laid.network.lines:
        line.out_periods[:] = sorted({new for old in line.out_periods for new in to.get(old, ())})
        rated = ratings_of(line, case.periods)
        set_ratings(line, {new: rated[old] for old in rated for new in to.get(old, ())})
    for field, some in orders.orders_in(case).items():
        del getattr(laid, field)[:]
        getattr(laid, field).extend(orders.moved(some, case.periods, to))
    return laid


def concatenated(early: pb.Case, late: pb.Case, first: int) -> pb.Case:
    """`late`, with the periods before `first` from `early`. Both have the same units and grid."""
    case = orders.copy_of(late)
    horizon = late.periods
    for series, before in zip(_series_of(case), _series_of(early), strict=True):
        if list(series) != list(before):
            head, tail = _in_full(before, horizon), _in_full(series, horizon)
            series[:] = head[: first - 1] + tail[first - 1 :]
    for line, was in zip(case.network.lines, early.network.lines, strict=True):
        past = [period for period in was.out_periods if period < first]
        line.out_periods[:] = past + [period for period in line.out_periods if period >= first]
        earlier = {t: rating for t, rating in ratings_of(was, horizon).items() if t < first}
        later = {t: rating for t, rating in ratings_of(line, horizon).items() if t >= first}
        set_ratings(line, earlier | later)
    for some in orders.orders_in(case).values():
        del some[:]
    for source, periods in ((early, range(1, first)), (late, range(first, horizon + 1))):
        to = {period: [period] for period in periods}
        for field, some in orders.orders_in(source).items():
            getattr(case, field).extend(orders.moved(some, horizon, to))
    return case


def replace_from(
    first: int, horizon: int, series: MutableSequence[float], given: Sequence[float], path: str
) -> None:
    """Put one value, one for each remaining period or one for every period in place of the rest."""
    remaining = horizon - first + 1
    if len(given) not in (1, remaining, horizon):
        left = f", the {remaining} left," if first > 1 else ""
        raise InvalidInputError.at(
            path, f"has {len(given)} values; give one{left} or all {horizon}"
        )
    refuse(check_series(path, given, len(given)))
    series[:] = _in_full(series, horizon)[: first - 1] + _in_full(given, remaining)[-remaining:]


def confine(first: int, horizon: int, periods: MutableSequence[int], path: str) -> Iterator[Fault]:
    """Make no periods mean all that remain. Naming one that is past is a fault."""
    if not periods:
        periods.extend(range(first, horizon + 1))
    elif first > 1 and (earliest := min(periods)) < first:
        yield Fault(path, f"period {earliest} is fixed, as the re-dispatch begins at {first}")
