"""Finds the faults of a case's reserve products, and of their offers and requirements."""

from collections.abc import Collection, Iterator, Sequence

from gridclear.market.case import limits
from gridclear.market.checks.fields import (
    MAX_GUESSES,
    Coverage,
    Ids,
    check_number,
    check_series,
    unknown,
)
from gridclear.market.errors import Fault
from gridclear.v1 import case_pb2 as pb


def check_reserves(case: pb.Case) -> Iterator[Fault]:
    if case.reserve_within_ramp and case.reserve_products:
        problem = "cannot go with reserve_products, whose response_minutes say what a ramp allows"
        yield Fault("reserve_within_ramp", problem)
    ids = Ids()
    for i, product in enumerate(case.reserve_products):
        yield from ids.check(f"reserve_products[{i}]", product.id)
        yield from _check_product(f"reserve_products[{i}]", product)
    yield from _check_offers(case)
    yield from _check_requirements(case)


def _check_product(path: str, product: pb.ReserveProduct) -> Iterator[Fault]:
    yield from check_number(f"{path}.response_minutes", product.response_minutes, 0.0)
    yield from check_number(
        f"{path}.sustain_minutes", product.sustain_minutes, 0.0, limits.MAX_SUSTAIN_MINUTES
    )
    if product.offline and product.down:
        yield Fault(f"{path}.offline", "cannot go with down: a unit that is off has none to give")


def _check_offers(case: pb.Case) -> Iterator[Fault]:
    if not case.reserve_offers:
        return
    units = {u.id for group in (case.generators, case.customers, case.storages) for u in group}
    products = {product.id for product in case.reserve_products}
    coverage = {name: Coverage("reserve_offers", case.periods) for name in products}
    guesses = MAX_GUESSES
    for i, offer in enumerate(case.reserve_offers):
        path = f"reserve_offers[{i}]"
        for field, kind, known in (
            ("unit", "unit", units),
            ("product", "reserve product", products),
        ):
            if (name := getattr(offer, field)) not in known:
                guesses -= 1
                yield Fault(f"{path}.{field}", unknown(kind, name, known, guess=guesses >= 0))
        if not offer.blocks:
            yield Fault(f"{path}.blocks", "are required")
        yield from _check_blocks(f"{path}.blocks", offer.blocks)
        if offer.product in products:
            yield from coverage[offer.product].check(i, offer.unit, offer.periods)


def _check_requirements(case: pb.Case) -> Iterator[Fault]:
    is_down = {product.id: product.down for product in case.reserve_products}
    buses = {bus.id for bus in case.network.buses} if case.reserve_requirements else set()
    ids = Ids()
    for i, requirement in enumerate(case.reserve_requirements):
        path = f"reserve_requirements[{i}]"
        guess = i < MAX_GUESSES
        products = requirement.products
        yield from ids.check(path, requirement.id)
        yield from _check_listed(f"{path}.products", "reserve product", products, is_down, guess)
        yield from _check_listed(f"{path}.buses", "bus", requirement.buses, buses, guess)
        if not products:
            yield Fault(f"{path}.products", "are required")
        elif len({is_down[name] for name in products if name in is_down}) > 1:
            yield Fault(f"{path}.products", "must all be up or all be down")
        yield from check_series(f"{path}.mw", requirement.mw, case.periods, 0.0)
        yield from _check_blocks(f"{path}.shortage_blocks", requirement.shortage_blocks)


def _check_listed(
    path: str, kind: str, names: Sequence[str], known: Collection[str], guess: bool
) -> Iterator[Fault]:
    """The first id that is not known or is listed twice."""
    seen = set()
    for name in names:
        if name not in known:
            yield Fault(path, unknown(kind, name, known, guess=guess))
            return
        if name in seen:
            yield Fault(path, f"{name!r} is listed twice")
            return
        seen.add(name)


def _check_blocks(path: str, blocks: Sequence[pb.Block]) -> Iterator[Fault]:
    if len(blocks) > limits.MAX_RESERVE_BLOCKS:
        yield Fault(path, f"are over the limit of {limits.MAX_RESERVE_BLOCKS}")
        return
    before = 0.0
    for k, block in enumerate(blocks):
        if not (0 <= block.mw <= limits.MAX_MW and 0 <= block.price <= limits.MAX_MONEY):
            yield from check_number(f"{path}[{k}].mw", block.mw, 0.0, limits.MAX_MW)
            yield from check_number(f"{path}[{k}].price", block.price, 0.0)
        elif block.price < before:
            problem = f"{block.price:g} is below the {before:g} of the block before"
            yield Fault(f"{path}[{k}].price", problem)
        before = block.price
