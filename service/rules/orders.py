"""Checks changes to a book, and applies them period by period.

A case is kept as its frame, which is the case without orders, and each unit's orders.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

from gridclear.market import Fault
from gridclear.market.field_checks import check_number
from gridclear.market.limits import MAX_BLOCK_PERIODS
from gridclear.market.validation import find_faults
from gridclear.service.errors import refuse
from gridclear.v1 import case_pb2 as pb
from gridclear.v1.auction_pb2 import OrderChanges, PriceLimits, UnitOrders

Order = TypeVar("Order", pb.Offer, pb.Bid)
Book = Mapping[str, UnitOrders]


def unit_ids(case: pb.Case) -> list[str]:
    return [unit.id for unit in case.generators] + [unit.id for unit in case.customers]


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


def _slopes(order: pb.Offer | pb.Bid) -> Iterator[tuple[str, float]]:
    for k, block in enumerate(order.blocks):
        yield f"blocks[{k}].price", block.price
    low_mw = order.min_mw
    for k, curve in enumerate(order.curves):
        high_mw = order.max_mw if k == len(order.curves) - 1 else curve.up_to_mw
        for mw in {low_mw, high_mw}:
            yield f"curves[{k}]", curve.linear + 2 * curve.quadratic * mw
        low_mw = high_mw


def price_faults(orders: pb.Case | OrderChanges, limits: PriceLimits) -> Iterator[Fault]:
    floor = limits.floor if limits.HasField("floor") else -math.inf
    cap = limits.cap if limits.HasField("cap") else math.inf
    for field in ("offers", "bids") if limits.ListFields() else ():
        for i, order in enumerate(getattr(orders, field)):
            for path, price in _slopes(order):
                if not floor - 1e-9 <= price <= cap + 1e-9:
                    limit = (
                        f"above the cap {cap:g}" if price > cap else f"below the floor {floor:g}"
                    )
                    yield Fault(f"{field}[{i}].{path}", f"the price {price:.10g} is {limit}")


def check_terms(case: pb.Case, limits: PriceLimits, prefix: str = "") -> None:
    """Refuse a request whose `case` and `price_limits` are not valid together."""
    refuse(find_faults(case), f"{prefix}case.")
    for field, value in limits.ListFields():
        refuse(check_number(field.name, value), f"{prefix}price_limits.")
    if limits.HasField("floor") and limits.HasField("cap") and limits.floor > limits.cap:
        refuse([Fault("price_limits.floor", f"is above the cap {limits.cap:g}")], prefix)
    refuse(price_faults(case, limits), f"{prefix}case.")


class OrderRules:
    """What a book accepts. A book that took only such changes is always a valid case."""

    def __init__(self, frame: pb.Case, limits: PriceLimits) -> None:
        self.periods, self._limits = frame.periods, limits
        self._generators = {unit.id: unit for unit in frame.generators}
        self._customers = {unit.id: unit for unit in frame.customers}

    def check(self, changes: OrderChanges) -> None:
        named = changed_units(changes)
        case = pb.Case(
            periods=self.periods,
            generators=[self._generators[name] for name in named if name in self._generators],
            customers=[self._customers[name] for name in named if name in self._customers],
            offers=changes.offers,
            bids=changes.bids,
        )
        faults = find_faults(case) or list(price_faults(changes, self._limits))
        refuse([*faults, *self._withdrawal_faults(changes)])

    def _withdrawal_faults(self, changes: OrderChanges) -> Iterator[Fault]:
        for i, withdrawal in enumerate(changes.withdrawals):
            if withdrawal.unit not in self._generators and withdrawal.unit not in self._customers:
                yield Fault(f"withdrawals[{i}].unit", f"there is no unit {withdrawal.unit!r}")
            if wrong := [t for t in withdrawal.periods if not 1 <= t <= self.periods]:
                problem = f"period {wrong[0]} is not from 1 to {self.periods}"
                yield Fault(f"withdrawals[{i}].periods", problem)

    def check_share(self, orders: UnitOrders) -> None:
        """Each unit has an equal share of the limit on blocks, so none can fail the auction."""
        share = MAX_BLOCK_PERIODS // (len(self._generators) + len(self._customers))
        own: list[pb.Offer | pb.Bid] = [*orders.offers, *orders.bids]
        size = sum((len(o.blocks) + len(o.curves)) * (len(o.periods) or self.periods) for o in own)
        if size > share:
            problem = (
                f"{orders.unit!r} would hold {size:,} blocks times their periods, "
                f"over its limit of {share:,}"
            )
            refuse([Fault("offers" if orders.offers else "bids", problem)])
