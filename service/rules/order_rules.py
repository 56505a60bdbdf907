"""What a book accepts: valid orders, within the price limits, that their units can follow."""

from collections.abc import Iterable, Iterator
from typing import Any

from gridclear.market import Fault
from gridclear.market.case.limits import MAX_BLOCK_PERIODS, MAX_MONEY, MAX_RESERVE_BLOCK_PERIODS
from gridclear.market.checks.fields import check_number, unknown
from gridclear.market.checks.validation import find_faults
from gridclear.service.errors import refuse
from gridclear.service.rules import orders, reachability
from gridclear.service.rules.orders import Book, amend, covered
from gridclear.service.rules.price_limits import price_faults
from gridclear.service.rules.reserves import cycling_faults
from gridclear.service.rules.unit_constraints import UnitConstraints, is_committable
from gridclear.v1 import case_pb2 as pb
from gridclear.v1.auction_pb2 import OrderChanges, PriceLimits, UnitOrders

# Each block is a column in every program, so that one sender could slow the run with many.
_MAX_RESERVE_BLOCKS = 10


def check_terms(case: pb.Case, limits: PriceLimits, prefix: str = "") -> None:
    """Refuse a request whose `case` or `price_limits` is not valid."""
    refuse(find_faults(case), f"{prefix}case.")
    for field, value in limits.ListFields():
        lowest = 0.0 if field.name in ("startup_cost_cap", "reserve_cap") else -MAX_MONEY
        refuse(check_number(field.name, value, lowest), f"{prefix}price_limits.")
    if limits.HasField("floor") and limits.HasField("cap") and limits.floor > limits.cap:
        refuse([Fault("price_limits.floor", f"is above the cap {limits.cap:g}")], prefix)


def check_first_orders(case: pb.Case, limits: PriceLimits, prefix: str, *, started: bool) -> None:
    """Check the orders in a valid case by the rules of a submission."""
    rules = OrderRules(case, limits)
    changes = OrderChanges(**orders.orders_in(case))
    refuse(rules.order_faults(changes), prefix)
    amended = amend({}, changes, case.periods)
    refuse(rules.storage_faults(amended), prefix)
    refuse(rules.conflict_faults({}, amended, changes, started=started), prefix)


def _placed(changes: OrderChanges) -> Iterator[tuple[str, str, pb.Offer | pb.Bid]]:
    """Each offer and bid with its path and its unit."""
    yield from ((f"offers[{i}]", offer.generator, offer) for i, offer in enumerate(changes.offers))
    yield from ((f"bids[{i}]", bid.customer, bid) for i, bid in enumerate(changes.bids))


def _conflict_text(unit_id: str, period: int, violation_mw: float | None) -> str:
    if violation_mw is None:
        return (
            f"{unit_id!r} must run in period {period}, "
            "but its minimum down time, start-up limit or ramp limits keep it off"
        )
    problem = f"the ramp limits of {unit_id!r} leave it {violation_mw:.6g} MW away"
    return f"{problem} from its order in period {period}"


class OrderRules:
    """A book that took only such changes is always a valid case.

    The rules know nothing of the network, so no refusal can tell a participant of it.
    """

    def __init__(self, frame: pb.Case, limits: PriceLimits) -> None:
        self.periods = frame.periods
        self._limits = limits
        self._hours = reachability.hours_of(frame)
        units = pb.Case(**{kind.units: getattr(frame, kind.units) for kind in orders.KINDS})
        self._units: dict[str, Any] = {unit.id: unit for unit in orders.all_units(units)}
        for unit in self._units.values():
            unit.ClearField("bus")
        self._products = {p.id: orders.copy_of(p) for p in frame.reserve_products}
        self._loss_rows = {row.generator: (k, row) for k, row in enumerate(frame.losses.rows)}
        self._base_mva = frame.losses.base_mva or 1.0

    def knows(self, unit_ids: Iterable[str]) -> bool:
        return all(unit_id in self._units for unit_id in unit_ids)

    def check(self, changes: OrderChanges) -> None:
        """The checks that need no book."""
        named = [self._units[name] for name in orders.changed_units(changes) if name in self._units]
        case = pb.Case(
            periods=self.periods,
            generators=[unit for unit in named if isinstance(unit, pb.Generator)],
            customers=[unit for unit in named if isinstance(unit, pb.Customer)],
            storages=[unit for unit in named if isinstance(unit, pb.Storage)],
            reserve_products=self._products.values(),
            **orders.orders_in(changes),
        )
        faults = find_faults(case) or list(self.order_faults(changes))
        refuse([*faults, *self._withdrawal_faults(changes)])

    def amended(self, book: Book, changes: OrderChanges, *, started: bool) -> dict[str, UnitOrders]:
        """The new orders of each unit, for changes that passed `check`, or else their refusal.

        `started` says whether the units' stated initial state is the one that the run will use.
        """
        amended = amend(book, changes, self.periods)
        for placed in amended.values():
            refuse(self._size_faults(placed))
        refuse(self.storage_faults(amended))
        refuse(self.conflict_faults(book, amended, changes, started=started))
        return amended

    def order_faults(self, changes: OrderChanges) -> Iterator[Fault]:
        yield from price_faults(changes, self._limits)
        for i, offer in enumerate(changes.reserve_offers):
            if len(offer.blocks) > _MAX_RESERVE_BLOCKS:
                problem = f"are over an auction's limit of {_MAX_RESERVE_BLOCKS}"
                yield Fault(f"reserve_offers[{i}].blocks", problem)
        for path, unit_id, order in _placed(changes):
            ranges = reachability.allowed(self._units[unit_id], order)
            if not ranges:
                yield Fault(path, f"the prohibited zones of {unit_id!r} cover its whole range")
            elif unit_id in self._loss_rows:
                k, row = self._loss_rows[unit_id]
                if row.b0 + 2 * row.b[k] * ranges[0][0] / self._base_mva >= 1:
                    problem = f"at {ranges[0][0]:g} MW the grid would lose all of a further MW"
                    yield Fault(f"{path}.min_mw", problem)

    def storage_faults(self, amended: Book) -> Iterator[Fault]:
        for unit_id, placed in amended.items():
            if isinstance(unit := self._units[unit_id], pb.Storage):
                yield from cycling_faults(unit, placed)

    def conflict_faults(
        self, book: Book, amended: Book, changes: OrderChanges, *, started: bool
    ) -> Iterator[Fault]:
        """A conflict that was in the book before, in a period left alone, is not the sender's."""
        sent: dict[str, dict[int, str]] = {}
        for path, unit_id, order in _placed(changes):
            if reachability.has_ramp(unit := self._units[unit_id]) or is_committable(unit):
                paths = sent.setdefault(unit_id, {})
                paths.update(dict.fromkeys(covered(order.periods, self.periods), path))
        for unit_id, paths in sent.items():
            if not (found := self._conflicts(amended[unit_id], started)):
                continue
            before = self._conflicts(book.get(unit_id, UnitOrders(unit=unit_id)), started)
            for period, violation_mw in found.items():
                if period in paths or period not in before:
                    cause = max((t for t in paths if t <= period), default=min(paths))
                    yield Fault(paths[cause], _conflict_text(unit_id, period, violation_mw))
                    break

    def _conflicts(self, placed: UnitOrders, started: bool) -> dict[int, float | None]:
        unit = self._units[placed.unit]
        constraints = UnitConstraints(
            unit, [*placed.offers, *placed.bids], self.periods, self._hours
        )
        start = reachability.initial_range(unit) if started else None
        ramps = reachability.Ramps.of(unit, self._hours)
        return dict(constraints.conflicts(ramps, start, started=started))

    def _withdrawal_faults(self, changes: OrderChanges) -> Iterator[Fault]:
        for i, withdrawal in enumerate(changes.withdrawals):
            if withdrawal.unit not in self._units:
                yield Fault(f"withdrawals[{i}].unit", f"there is no unit {withdrawal.unit!r}")
            if withdrawal.product and withdrawal.product not in self._products:
                problem = unknown("reserve product", withdrawal.product, self._products)
                yield Fault(f"withdrawals[{i}].product", problem)
            if wrong := [t for t in withdrawal.periods if not 1 <= t <= self.periods]:
                problem = f"period {wrong[0]} is not from 1 to {self.periods}"
                yield Fault(f"withdrawals[{i}].periods", problem)

    def _size_faults(self, placed: UnitOrders) -> Iterator[Fault]:
        """Each unit has an equal share of the limit on blocks, so none can fail the auction."""
        for field, total in (
            ("offers", MAX_BLOCK_PERIODS),
            ("bids", MAX_BLOCK_PERIODS),
            ("reserve_offers", MAX_RESERVE_BLOCK_PERIODS),
        ):
            limit = total // len(self._units)
            size = sum(
                (len(o.blocks) + len(getattr(o, "curves", ()))) * (len(o.periods) or self.periods)
                for o in getattr(placed, field)
            )
            if size > limit:
                problem = (
                    f"{placed.unit!r} would hold {size:,} blocks times their periods, "
                    f"over its limit of {limit:,}"
                )
                yield Fault(field, problem)
