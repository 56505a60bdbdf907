"""What a participant sends from a file: orders, withdrawals, and a storage unit's rows."""

import warnings
from pathlib import Path
from typing import Unpack

from gridclear.market.errors import InvalidInputError
from gridclear.market.formats.case_tables.orders import BUYING_SIDE
from gridclear.market.formats.cases import read_orders
from gridclear.market.formats.draft import InputWarning, ReadOptions
from gridclear.market.formats.io import files
from gridclear.market.formats.io.messages import load_json, parse_message
from gridclear.market.formats.sheets import workbooks
from gridclear.market.formats.sources import is_json, read_data
from gridclear.v1.auction_pb2 import OrderChanges
from gridclear.v1.case_pb2 import Bid, Offer, StorageOffer


def read_order_changes(source: str, **options: Unpack[ReadOptions]) -> OrderChanges:
    """The orders of any file that `read_orders` takes, or JSON with orders and `withdrawals`."""
    if (document := _json_with_withdrawals(source, options.get("encoding"))) is not None:
        return parse_message(document, OrderChanges(), name=source)
    with warnings.catch_warnings():
        # The service knows whether that is two units or one storage unit.
        warnings.filterwarnings("ignore", ".*a unit that sells and buys", InputWarning)
        read = read_orders(source, **options)
    if any(unit.bus for units in (read.generators, read.customers) for unit in units):
        warnings.warn("buses are not sent; a unit stays where it is registered", InputWarning, 2)
    return OrderChanges(
        offers=read.offers,
        bids=read.bids,
        storage_offers=read.storage_offers,
        reserve_offers=read.reserve_offers,
    )


def _json_with_withdrawals(source: str, encoding: str | None) -> object:
    """None for any other file, whose own reader reports what is wrong with it."""
    path = Path(source)
    if not path.is_file() or b"withdrawals" not in (data := read_data(path)).replace(b"\0", b""):
        return None
    if workbooks.is_workbook(data, source):
        return None
    text = files.decode(data, source, encoding)
    document = load_json(text, source) if is_json(text, path) else None
    return document if isinstance(document, dict) and "withdrawals" in document else None


def traders(changes: OrderChanges) -> dict[str, str]:
    """For each id in the offers and bids, the unit as a table names it."""
    names = [offer.generator for offer in changes.offers] + [bid.customer for bid in changes.bids]
    return {name: name.removesuffix(BUYING_SIDE) for name in names}


def as_storage_offers(changes: OrderChanges, unit: str) -> OrderChanges:
    """With a storage unit's offers as its discharging, and its bids as its charging."""
    unit_of = traders(changes)
    own: list[tuple[str, Offer | Bid]] = [
        *(("discharge", offer) for offer in changes.offers if unit_of[offer.generator] == unit),
        *(("charge", bid) for bid in changes.bids if unit_of[bid.customer] == unit),
    ]
    by_period: dict[int, dict[str, float]] = {}  # 0 stands for all
    for direction, order in own:
        stated = {field.name for field, _ in order.ListFields()}
        if len(order.blocks) != 1 or stated - {"generator", "customer", "periods", "blocks"}:
            problem = "is a storage unit, so each side takes only one mw and one price a period"
            raise InvalidInputError.at(repr(unit), problem)
        terms = {f"{direction}_mw": order.blocks[0].mw, f"{direction}_price": order.blocks[0].price}
        for period in order.periods or [0]:
            if f"{direction}_mw" in by_period.setdefault(period, {}):
                problem = f"has two rows to {direction} in period {period}"
                raise InvalidInputError.at(repr(unit), problem)
            by_period[period] |= terms
    if 0 in by_period and len(by_period) > 1:
        problem = "is a storage unit, so either all its rows name their periods or none does"
        raise InvalidInputError.at(repr(unit), problem)
    offers = [
        StorageOffer(storage=unit, periods=[period] if period else [], **terms)
        for period, terms in sorted(by_period.items())
    ]
    return OrderChanges(
        offers=[offer for offer in changes.offers if unit_of[offer.generator] != unit],
        bids=[bid for bid in changes.bids if unit_of[bid.customer] != unit],
        storage_offers=[*changes.storage_offers, *offers],
        reserve_offers=changes.reserve_offers,
        withdrawals=changes.withdrawals,
    )
