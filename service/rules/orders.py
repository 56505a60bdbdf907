"""Checks changes to a book, and applies them period by period.

A case is kept as its frame, which is the case without orders, and each unit's orders.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from gridclear.market import Fault
from gridclear.market.field_checks import check_number
from gridclear.market.limits import MAX_BLOCK_PERIODS
from gridclear.market.validation import find_faults
from gridclear.service.errors import refuse
from gridclear.service.rules import reach
from gridclear.service.rules.price_limits import price_faults
from gridclear.v1 import case_pb2 as pb
from gridclear.v1.auction_pb2 import OrderChanges, PriceLimits, UnitOrders

Order = TypeVar("Order", pb.Offer, pb.Bid)
Book = Mapping[str, UnitOrders]


def unit_ids(case: pb.Case) -> list[str]:
    return [unit.id for unit in case.generators] + [unit.id for unit in case.customers]


def orders_in(held: UnitOrders) -> list[pb.Offer | pb.Bid]:
    return [*held.offers, *held.bids]


def changes_in(request: Any) -> OrderChanges:
    """The offers, bids and withdrawals of any request that has them."""
    return OrderChanges(offers=request.offers, bids=request.bids, withdrawals=request.withdrawals)


def changed_units(changes: OrderChanges) -> set[str]:
    return (
        {offer.generator for offer in changes.offers}
        | {bid.customer for bid in changes.bids}
        | {withdrawal.unit for withdrawal in changes.withdrawals}
    )


def split(case: pb.Case) -> tuple[pb.Case, dict[str, UnitOrders]]:
    """A case's frame and book."""
    frame = pb.Case()
    frame.CopyFrom(case)
    frame.ClearField("offers")
    frame.ClearField("bids")
    book = amend({}, OrderChanges(offers=case.offers, bids=case.bids), case.periods)
    return pb.Case.FromString(frame.SerializeToString()), book


def join(frame: pb.Case, book: Book) -> pb.Case:
    """The case, with its orders in the order of its units, whenever they arrived."""
    case = pb.Case()
    case.CopyFrom(frame)
    for unit_id in unit_ids(frame):
        if unit_id in book:
            case.offers.extend(book[unit_id].offers)
            case.bids.extend(book[unit_id].bids)
    return case


def covered(periods: Sequence[int], horizon: int) -> Sequence[int]:
    return periods or range(1, horizon + 1)


def moved(orders: Iterable[Order], horizon: int, to: Mapping[int, Sequence[int]]) -> list[Order]:
    """Copies of the orders, in the periods that `to` maps theirs to. Those left without go."""
    kept = []
    for order in orders:
        periods = [new for old in covered(order.periods, horizon) for new in to.get(old, ())]
        if periods:
            copy = type(order)()
            copy.CopyFrom(order)
            copy.periods[:] = periods
            kept.append(copy)
    return kept


def _without(orders: Iterable[Order], gone: set[int], horizon: int) -> Iterator[Order]:
    for order in orders:
        periods = covered(order.periods, horizon)
        if gone.isdisjoint(periods):
            yield order
        elif not gone.issuperset(periods):
            yield from moved([order], horizon, {t: [t] for t in periods if t not in gone})


def amend(book: Book, changes: OrderChanges, horizon: int) -> dict[str, UnitOrders]:
    """The new orders of each unit that the changes touch."""
    gone: dict[str, set[int]] = {}
    for unit_id, periods in (
        *((withdrawal.unit, withdrawal.periods) for withdrawal in changes.withdrawals),
        *((offer.generator, offer.periods) for offer in changes.offers),
        *((bid.customer, bid.periods) for bid in changes.bids),
    ):
        taken = gone.setdefault(unit_id, set())
        if unit_id in book and len(taken) < horizon:
            taken.update(covered(periods, horizon))
    amended = {unit_id: UnitOrders(unit=unit_id) for unit_id in gone}
    for unit_id in gone.keys() & book.keys():
        amended[unit_id].offers.extend(_without(book[unit_id].offers, gone[unit_id], horizon))
        amended[unit_id].bids.extend(_without(book[unit_id].bids, gone[unit_id], horizon))
    for offer in changes.offers:
        amended[offer.generator].offers.append(offer)
    for bid in changes.bids:
        amended[bid.customer].bids.append(bid)
    return amended


def check_terms(case: pb.Case, limits: PriceLimits, prefix: str = "") -> None:
    """Refuse a request whose `case` or `price_limits` is not valid."""
    refuse(find_faults(case), f"{prefix}case.")
    for field, value in limits.ListFields():
        refuse(check_number(field.name, value), f"{prefix}price_limits.")
    if limits.HasField("floor") and limits.HasField("cap") and limits.floor > limits.cap:
        refuse([Fault("price_limits.floor", f"is above the cap {limits.cap:g}")], prefix)


def check_first_orders(case: pb.Case, limits: PriceLimits, prefix: str, *, started: bool) -> None:
    """Hold the orders in a valid case to the rules of a submission."""
    rules, changes = OrderRules(case, limits), OrderChanges(offers=case.offers, bids=case.bids)
    refuse(rules.order_faults(changes), prefix)
    amended = amend({}, changes, case.periods)
    refuse(rules.ramp_faults({}, amended, changes, started=started), prefix)


def _placed(changes: OrderChanges) -> Iterator[tuple[str, str, pb.Offer | pb.Bid]]:
    """Each order with its path and its unit."""
    yield from ((f"offers[{i}]", offer.generator, offer) for i, offer in enumerate(changes.offers))
    yield from ((f"bids[{i}]", bid.customer, bid) for i, bid in enumerate(changes.bids))


class OrderRules:
    """What a book accepts. A book that took only such changes is always a valid case."""

    def __init__(self, frame: pb.Case, limits: PriceLimits) -> None:
        self.periods, self._limits = frame.periods, limits
        self._hours = (frame.period_minutes or 60) / 60
        self._units = {unit.id: unit for unit in reach.units_of(frame)}
        self._loss_rows = {row.generator: (k, row) for k, row in enumerate(frame.losses.rows)}
        self._base_mva = frame.losses.base_mva or 1.0

    def knows(self, unit_ids: Iterable[str]) -> bool:
        return all(unit_id in self._units for unit_id in unit_ids)

    def check(self, changes: OrderChanges) -> None:
        """The checks that need no book."""
        named = [self._units[name] for name in changed_units(changes) if name in self._units]
        case = pb.Case(
            periods=self.periods,
            generators=[unit for unit in named if isinstance(unit, pb.Generator)],
            customers=[unit for unit in named if isinstance(unit, pb.Customer)],
            offers=changes.offers,
            bids=changes.bids,
        )
        faults = find_faults(case) or list(self.order_faults(changes))
        refuse([*faults, *self._withdrawal_faults(changes)])

    def amended(self, book: Book, changes: OrderChanges, *, started: bool) -> dict[str, UnitOrders]:
        """The new orders of each unit, for changes that passed `check`, or else their refusal.

        `started` says whether the units' `initial_mw` is the one that the run will use.
        """
        amended = amend(book, changes, self.periods)
        for orders in amended.values():
            refuse(self._share_faults(orders))
        refuse(self.ramp_faults(book, amended, changes, started=started))
        return amended

    def order_faults(self, changes: OrderChanges) -> Iterator[Fault]:
        yield from price_faults(changes, self._limits)
        for path, unit_id, order in _placed(changes):
            ranges = reach.allowed(self._units[unit_id], order)
            if not ranges:
                yield Fault(path, f"the prohibited zones of {unit_id!r} cover its whole range")
            elif unit_id in self._loss_rows:
                k, row = self._loss_rows[unit_id]
                if row.b0 + 2 * row.b[k] * ranges[0][0] / self._base_mva >= 1:
                    problem = f"at {ranges[0][0]:g} MW the grid would lose all of a further MW"
                    yield Fault(f"{path}.min_mw", problem)

    def ramp_faults(
        self, book: Book, amended: Book, changes: OrderChanges, *, started: bool
    ) -> Iterator[Fault]:
        """A conflict that was in the book before, in a period left alone, is not the sender's."""
        sent: dict[str, dict[int, str]] = {}
        for path, unit_id, order in _placed(changes):
            if reach.has_ramp(self._units[unit_id]):
                paths = sent.setdefault(unit_id, {})
                paths.update(dict.fromkeys(covered(order.periods, self.periods), path))
        for unit_id, paths in sent.items():
            if not (found := self._conflicts(amended[unit_id], started)):
                continue
            before = self._conflicts(book.get(unit_id, UnitOrders(unit=unit_id)), started)
            for period, miss_mw in found.items():
                if period in paths or period not in before:
                    cause = max((t for t in paths if t <= period), default=min(paths))
                    problem = f"the ramp limits of {unit_id!r} leave it {miss_mw:.6g} MW away"
                    yield Fault(paths[cause], f"{problem} from its order in period {period}")
                    break

    def _conflicts(self, orders: UnitOrders, started: bool) -> dict[int, float]:
        unit = self._units[orders.unit]
        course = reach.course_of(unit, orders_in(orders), self.periods)
        start = reach.start_of(unit) if started else None
        return dict(reach.conflicts(course, reach.Steps.of(unit, self._hours), start))

    def _withdrawal_faults(self, changes: OrderChanges) -> Iterator[Fault]:
        for i, withdrawal in enumerate(changes.withdrawals):
            if withdrawal.unit not in self._units:
                yield Fault(f"withdrawals[{i}].unit", f"there is no unit {withdrawal.unit!r}")
            if wrong := [t for t in withdrawal.periods if not 1 <= t <= self.periods]:
                problem = f"period {wrong[0]} is not from 1 to {self.periods}"
                yield Fault(f"withdrawals[{i}].periods", problem)

    def _share_faults(self, orders: UnitOrders) -> Iterator[Fault]:
        """Each unit has an equal share of the limit on blocks, so none can fail the auction."""
        share, own = MAX_BLOCK_PERIODS // len(self._units), orders_in(orders)
        size = sum((len(o.blocks) + len(o.curves)) * (len(o.periods) or self.periods) for o in own)
        if size > share:
            problem = (
                f"{orders.unit!r} would hold {size:,} blocks times their periods, "
                f"over its limit of {share:,}"
            )
            yield Fault("offers" if orders.offers else "bids", problem)
