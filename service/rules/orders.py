"""Applies changes to a book, period by period.

A case is kept as its frame, which is the case without orders, and each unit's orders.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

from google.protobuf.message import Message

from gridclear.v1 import case_pb2 as pb
from gridclear.v1.auction_pb2 import OrderChanges, UnitOrders

M = TypeVar("M", bound=Message)
Order = TypeVar("Order", pb.Offer, pb.Bid, pb.StorageOffer, pb.ReserveOffer)
Book = Mapping[str, UnitOrders]


class Kind(NamedTuple):
    """The names of the fields that hold one kind of unit, its orders, and an order's unit."""

    units: str
    orders: str
    owner: str


KINDS = (
    Kind("generators", "offers", "generator"),
    Kind("customers", "bids", "customer"),
    Kind("storages", "storage_offers", "storage"),
)
# For each field of orders, the one that names an order's unit. Any unit may offer reserve.
OWNERS = {kind.orders: kind.owner for kind in KINDS} | {"reserve_offers": "unit"}


def all_units(case: pb.Case) -> list[pb.Generator | pb.Customer | pb.Storage]:
    return [*case.generators, *case.customers, *case.storages]


def unit_ids(case: pb.Case) -> list[str]:
    return [unit.id for unit in all_units(case)]


def orders_in(holder: Any) -> dict[str, Any]:
    """The orders of a case, a request or a unit, by the name of their field."""
    return {field: getattr(holder, field) for field in OWNERS}


def changes_in(request: Any) -> OrderChanges:
    """The orders and withdrawals of any request that has them."""
    return OrderChanges(**orders_in(request), withdrawals=request.withdrawals)


def _owned(changes: OrderChanges) -> Iterator[tuple[str, str, Any]]:
    """Each order with its field and its unit."""
    for field, owner in OWNERS.items():
        yield from ((field, getattr(order, owner), order) for order in getattr(changes, field))


def changed_units(changes: OrderChanges) -> set[str]:
    return {unit for _, unit, _ in _owned(changes)} | {w.unit for w in changes.withdrawals}


def split(case: pb.Case) -> tuple[pb.Case, dict[str, UnitOrders]]:
    """A case's frame and book."""
    frame = copy_of(case)
    for some in orders_in(frame).values():
        del some[:]
    book = amend({}, OrderChanges(**orders_in(case)), case.periods)
    return pb.Case.FromString(frame.SerializeToString()), book


def copy_of(message: M) -> M:
    copy = type(message)()
    copy.CopyFrom(message)
    return copy


def join(frame: pb.Case, book: Book) -> pb.Case:
    """The case, with its orders in the order of its units, whenever they arrived."""
    case = copy_of(frame)
    for unit_id in unit_ids(frame):
        if unit_id in book:
            for field, some in orders_in(book[unit_id]).items():
                getattr(case, field).extend(some)
    return case


def covered(periods: Sequence[int], horizon: int) -> Sequence[int]:
    return periods or range(1, horizon + 1)


def moved(orders: Iterable[Order], horizon: int, to: Mapping[int, Sequence[int]]) -> list[Order]:
    """Copies of the orders, in the periods that `to` maps theirs to. Those left without go."""
    kept = []
    for order in orders:
        periods = [new for old in covered(order.periods, horizon) for new in to.get(old, ())]
        if periods:
            copy = copy_of(order)
            copy.periods[:] = periods
            kept.append(copy)
    return kept


def without(orders: Iterable[Order], gone: set[int], horizon: int) -> Iterator[Order]:
    for order in orders:
        periods = covered(order.periods, horizon)
        if gone.isdisjoint(periods):
            yield order
        elif not gone.issuperset(periods):
            yield from moved([order], horizon, {t: [t] for t in periods if t not in gone})


def _product_of(order: Any) -> str:
    """Empty for energy."""
    return order.product if isinstance(order, pb.ReserveOffer) else ""


def amend(book: Book, changes: OrderChanges, horizon: int) -> dict[str, UnitOrders]:
    """The new orders of each unit that the changes touch."""
    # The periods that go, by unit and product. None stands for every product.
    gone = defaultdict[tuple[str, str | None], set[int]](set)
    sent = list(_owned(changes))
    for unit_id, product, periods in (
        *((w.unit, w.product or None, w.periods) for w in changes.withdrawals),
        *((unit_id, _product_of(order), order.periods) for _, unit_id, order in sent),
    ):
        taken = gone[unit_id, product]
        if unit_id in book and len(taken) < horizon:
            taken.update(covered(periods, horizon))
    amended = {unit_id: UnitOrders(unit=unit_id) for unit_id, _ in gone}
    for unit_id in amended.keys() & book.keys():
        for field, some in orders_in(book[unit_id]).items():
            for product, own in groupby(some, _product_of):
                replaced = gone[unit_id, None] | gone[unit_id, product]
                getattr(amended[unit_id], field).extend(without(own, replaced, horizon))
    for field, unit_id, order in sent:
        getattr(amended[unit_id], field).append(order)
    return amended
