"""Checks that an order's prices, and its whole value, lie between the price floor and the cap."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from gridclear.market import Fault
from gridclear.market.checks.orders import order_max_mw
from gridclear.v1 import case_pb2 as pb
from gridclear.v1.auction_pb2 import OrderChanges, PriceLimits

# Near 0 MW any constant is an infinite price, so less than this counts as this much.
_MIN_COUNTED_MW = 1.0
_RELATIVE_TOLERANCE = 1e-9


class _Limits(NamedTuple):
    floor: float
    cap: float

    def beyond(self, price: float) -> str:
        slack = _RELATIVE_TOLERANCE * max(abs(price), 1.0) if math.isfinite(price) else 0.0
        if price - slack > self.cap:
            return f"above the cap {self.cap:g}"
        return f"below the floor {self.floor:g}" if price + slack < self.floor else ""


class _Segment(NamedTuple):
    path: str
    curve: pb.Curve
    low_mw: float
    high_mw: float

    def smooth(self, mw: float) -> float:
        return self.curve.constant + self.curve.linear * mw + self.curve.quadratic * mw * mw

    def valve_term(self) -> float:
        return abs(self.curve.valve_amplitude) if self.curve.valve_frequency else 0.0


def _segments(order: pb.Offer | pb.Bid) -> Iterator[_Segment]:
    low_mw = order.min_mw
    for k, curve in enumerate(order.curves):
        high_mw = order.max_mw if k == len(order.curves) - 1 else curve.up_to_mw
        yield _Segment(f"curves[{k}]", curve, low_mw, high_mw)
        low_mw = high_mw


def _slope_faults(order: pb.Offer | pb.Bid, limits: _Limits) -> Iterator[Fault]:
    slopes = [
        (f"blocks[{k}].price", block.price)
        for k, block in enumerate(order.blocks)
        if not limits.floor <= block.price <= limits.cap
    ]
    for path, curve, low_mw, high_mw in _segments(order):
        slopes += [(path, curve.linear + 2 * curve.quadratic * mw) for mw in {low_mw, high_mw}]
    for path, price in slopes:
        if beyond := limits.beyond(price):
            yield Fault(path, f"the price {price:.10g} is {beyond}")


def _values(order: pb.Offer | pb.Bid, counted_mw: float) -> Iterator[tuple[str, float, float]]:
    """Hourly values by path and power. With slopes within the limits, these are the worst."""
    if no_load_cost := getattr(order, "no_load_cost", 0.0):
        for mw in (order.min_mw, max(order.min_mw, counted_mw)):
            value = no_load_cost
            left_mw = mw
            for block in order.blocks:
                value += min(block.mw, left_mw) * block.price
                left_mw = max(left_mw - block.mw, 0.0)
            yield "no_load_cost", mw, value
    for segment in _segments(order):
        for mw in (segment.low_mw, min(max(segment.low_mw, counted_mw), segment.high_mw)):
            yield segment.path, mw, segment.smooth(mw)
            yield segment.path, mw, segment.smooth(mw) + segment.valve_term()


def _per_mwh(value: float, mw: float) -> float:
    return value / mw if mw else math.copysign(math.inf, value)


def _value_faults(order: pb.Offer | pb.Bid, limits: _Limits) -> Iterator[Fault]:
    counted_mw = min(_MIN_COUNTED_MW, order_max_mw(order))
    for path, mw, value in _values(order, counted_mw):
        if not (mw or value):
            continue
        beyond = limits.beyond(_per_mwh(value, max(mw, counted_mw)))
        # A floor above 0 asks for more with each MW counted, so there the true power decides.
        if beyond and limits.beyond(_per_mwh(value, mw)):
            yield Fault(path, f"a value of {value:.10g} an hour at {mw:g} MW is {beyond} per MWh")


def _jump_faults(order: pb.Offer | pb.Bid, limits: _Limits) -> Iterator[Fault]:
    for before, after in pairwise(_segments(order)):
        jump = after.smooth(after.low_mw) - before.smooth(before.high_mw)
        if abs(jump) <= _RELATIVE_TOLERANCE * max(abs(after.smooth(after.low_mw)), 1.0):
            continue
        # The price that a jump can set: its size spread over the range that it makes dear or cheap.
        for segment in (before, after):
            value = segment.smooth(segment.high_mw) - segment.smooth(segment.low_mw) + jump
            width_mw = segment.high_mw - segment.low_mw
            if beyond := limits.beyond(_per_mwh(value, width_mw)):
                problem = f"its jump of {jump:.10g} an hour takes the price of {width_mw:g} MW"
                yield Fault(after.path, f"{problem} {beyond}")


def _transition_faults(order: pb.Offer | pb.Bid, given: PriceLimits) -> Iterator[Fault]:
    """Make-whole pays for starts and stops, so a cap on prices alone would bound nothing."""
    if not isinstance(order, pb.Offer) or not (order.startup_costs or order.shutdown_cost):
        return
    if given.HasField("startup_cost_cap"):
        most = given.startup_cost_cap
        words = "the cap on start-up and shut-down costs"
    elif given.HasField("cap"):
        counted_mw = max(order.min_mw, _MIN_COUNTED_MW)
        most = max(given.cap, 0.0) * counted_mw
        words = f"an hour of {counted_mw:g} MW at the cap, as no startup_cost_cap is set"
    else:
        return
    costs = {f"startup_costs[{k}].cost": start.cost for k, start in enumerate(order.startup_costs)}
    for path, cost in (costs | {"shutdown_cost": order.shutdown_cost}).items():
        if cost > most * (1 + _RELATIVE_TOLERANCE):
            yield Fault(path, f"{cost:.10g} is above {most:.10g}, which is {words}")
            return


def _storage_faults(offer: pb.StorageOffer, limits: _Limits) -> Iterator[Fault]:
    for direction in ("charge", "discharge"):
        price = getattr(offer, f"{direction}_price")
        if getattr(offer, f"{direction}_mw") and (beyond := limits.beyond(price)):
            yield Fault(f"{direction}_price", f"the price {price:.10g} is {beyond}")


def reserve_price_cap(given: PriceLimits) -> float:
    if given.HasField("reserve_cap"):
        return given.reserve_cap
    return max(given.cap, 0.0) if given.HasField("cap") else math.inf


def _reserve_faults(offer: pb.ReserveOffer, given: PriceLimits) -> Iterator[Fault]:
    limits = _Limits(0.0, reserve_price_cap(given))
    for k, block in enumerate(offer.blocks):
        if beyond := limits.beyond(block.price):
            yield Fault(f"blocks[{k}].price", f"the price {block.price:.10g} is {beyond}")


def price_faults(orders: pb.Case | OrderChanges, given: PriceLimits) -> Iterator[Fault]:
    limits = _Limits(
        given.floor if given.HasField("floor") else -math.inf,
        given.cap if given.HasField("cap") else math.inf,
    )
    for field in ("offers", "bids") if given.ListFields() else ():
        for i, order in enumerate(getattr(orders, field)):
            faults = (
                list(_slope_faults(order, limits))
                or list(_value_faults(order, limits))[:1]
                or list(_jump_faults(order, limits))[:1]
                or list(_transition_faults(order, given))
            )
            yield from (Fault(f"{field}[{i}].{path}", message) for path, message in faults)
    for i, offer in enumerate(orders.storage_offers):
        for path, message in _storage_faults(offer, limits):
            yield Fault(f"storage_offers[{i}].{path}", message)
    for i, reserve_offer in enumerate(orders.reserve_offers):
        for path, message in _reserve_faults(reserve_offer, given):
            yield Fault(f"reserve_offers[{i}].{path}", message)
