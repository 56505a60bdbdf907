"""Reads a case from its tables, be they CSV files, the sheets of a workbook or frames."""

import difflib
from collections.abc import Mapping

from gridclear.market.checks.orders import commitment_terms
from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats.case_tables.loads import LoadTables, is_demand_table
from gridclear.market.formats.case_tables.network import read_network, warn_of_dead_ends
from gridclear.market.formats.case_tables.network_headings import NETWORK_SCHEMAS
from gridclear.market.formats.case_tables.order_headings import ORDER_BOOK, ZONAL_ORDER_BOOK
from gridclear.market.formats.case_tables.orders import OrderBook
from gridclear.market.formats.case_tables.reading import Reading
from gridclear.market.formats.case_tables.reserves import ReserveTables
from gridclear.market.formats.case_tables.schemas import (
    LOADS,
    SCHEMAS,
    SIGNATURES,
    TABLE_NAMES,
    table_named,
)
from gridclear.market.formats.case_tables.settings import read_market
from gridclear.market.formats.case_tables.units import (
    read_losses,
    read_startup_costs,
    read_storage,
    read_transition_costs,
    read_units,
    read_zones,
)
from gridclear.market.formats.draft import Draft, ReadOptions, warn
from gridclear.market.formats.sheets.header_row import find_header, header_columns
from gridclear.market.formats.sheets.sheet import Sheet
from gridclear.market.formats.sheets.vocabulary import NOTE_TITLES, key
from gridclear.v1 import case_pb2 as pb

_OTHER_OFFERS = ("storage_offers", "reserve_offers")


def is_order_table(sheet: Sheet) -> bool:
    return find_header(sheet, ORDER_BOOK)[0] >= 3


def resembles(sheet: Sheet, name: str) -> bool:
    if name in SIGNATURES:
        columns = header_columns(sheet, SCHEMAS[name])
        return any(signature <= columns for signature in SIGNATURES[name])
    return name not in NETWORK_SCHEMAS and find_header(sheet, SCHEMAS[name])[0] > 1


def _other_offers(sheet: Sheet) -> str | None:
    """The kind of a lone table that is not one of orders, which may have a column `product` too."""
    has_side = "side" in header_columns(sheet, ORDER_BOOK)
    kinds = _OTHER_OFFERS[:1] if has_side else _OTHER_OFFERS
    return next((kind for kind in kinds if resembles(sheet, kind)), None)


def leave_out(title: str, sheet: Sheet) -> None:
    if key(title) not in NOTE_TITLES:
        warn(sheet.place, "left out, as it is none of the tables that are read")


def _pick(sheets: Mapping[str, Sheet], whole: str, faults: list[Fault]) -> dict[str, Sheet]:
    """Each table's sheet. Only the orders may go by another title, if nothing else is like them."""
    picked: dict[str, Sheet] = {}
    others = {title: sheet for title, sheet in sheets.items() if not table_named(title)}
    for title, sheet in sheets.items():
        if (name := table_named(title)) in SCHEMAS and picked.setdefault(name, sheet) is not sheet:
            faults.append(Fault(sheet.place, f"is a second table of {name}"))
    alike = [title for title, sheet in others.items() if is_order_table(sheet)]
    if len(sheets) == 1 and (kind := _other_offers(only := next(iter(sheets.values())))):
        return {kind: only}
    if "orders" not in picked and (alike or picked.keys().isdisjoint(_OTHER_OFFERS)):
        if len(alike) > 1:
            problem = f"holds several order tables: {', '.join(map(repr, alike))}; name one orders"
            raise InvalidInputError.at(whole, f"{problem}, or in a workbook choose with --sheet")
        if not alike and len(sheets) != 1:
            raise InvalidInputError.at(
                whole,
                "has no table of orders (unit, side, period, mw, price), and none of generators "
                "with their costs (name, Pmax, marginal cost)",
            )
        if not alike:
            return {"orders": next(iter(sheets.values()))}
        picked["orders"] = others.pop(alike[0])
    for title, sheet in others.items():
        # Passing over a table of ramps or loads would clear another market than the one meant.
        absent = [name for name in TABLE_NAMES if name not in {*picked, *map(key, sheets)}]
        close = difflib.get_close_matches(key(title), absent, n=1, cutoff=0.75)
        # Unlike `has_sides`, this takes any column that may be the side, whatever its cells say.
        if title not in alike or "side" not in header_columns(sheet, ORDER_BOOK):
            kinds = [n for n in absent if n in SIGNATURES or (n in SCHEMAS and title not in alike)]
            kinds.sort(key=lambda n: n not in SIGNATURES)
            close += [n for n in kinds if resembles(sheet, n)]
            close += [LOADS] * (LOADS in absent and is_demand_table(sheet, least_columns=2))
        if close:
            faults.append(Fault(sheet.place, f"is not a known table; did you mean {close[0]!r}?"))
        else:
            leave_out(title, sheet)
    return picked


def tables_draft(sheets: Mapping[str, Sheet], whole: str, options: ReadOptions) -> Draft:
    """`whole` names the file or folder, for the faults that have no cell."""
    reading = Reading(whole, options)
    case = reading.case
    origins = reading.origins
    picked = _pick(sheets, whole, reading.faults)
    if "market" in picked:
        read_market(picked["market"], reading)
    of_loads = (sheet for title, sheet in sheets.items() if table_named(title) == LOADS)
    loads = LoadTables([sheet for sheet in of_loads if sheet not in picked.values()], reading)
    zonal = not picked.keys().isdisjoint(NETWORK_SCHEMAS)
    schemas = SCHEMAS | {"orders": ZONAL_ORDER_BOOK if zonal else ORDER_BOOK}
    own = ("generators", "customers", "orders", "startup_costs", "zones", "losses")
    tables = {name: reading.table(picked[name], schemas[name]) for name in own if name in picked}
    for name in ("generators", "customers"):
        if name in tables:
            read_units(tables[name], name, case, origins)
    listed = bool(case.generators)
    if "orders" in tables and tables["orders"].columns:
        book = OrderBook(tables["orders"])
        book.read_rows()
        book.fill(case, origins)
    read_storage(picked, reading)
    reserves = ReserveTables(picked, reading)
    orders: list[pb.Offer | pb.Bid | pb.StorageOffer | pb.ReserveOffer]
    orders = [*case.offers, *case.bids, *case.storage_offers, *case.reserve_offers]
    if len(sheets) == 1 and not orders and not reading.faults:
        reading.faults.append(
            Fault(next(iter(sheets.values())).place, "has a header but no orders")
        )
    listed_periods = (t for order in orders for t in order.periods)
    read_network(picked, reading, max(loads.last_period, reserves.last_period, *listed_periods))
    loads.fill()
    reserves.fill()
    warn_of_dead_ends(picked, case)
    if "startup_costs" in tables:
        read_startup_costs(tables["startup_costs"], case, origins)
    if "generators" in tables:
        read_transition_costs(tables["generators"], case, origins)
    if not listed:
        _imply_commitment(case)
    if "zones" in tables:
        read_zones(tables["zones"], case, origins)
    if "losses" in tables:
        read_losses(tables["losses"], case, origins)
    return reading.draft()


def _imply_commitment(case: pb.Case) -> None:
    """Where no table lists the generators, one whose offers speak of starts can start and stop."""
    starting = {offer.generator for offer in case.offers if commitment_terms(offer)}
    for generator in case.generators:
        if generator.id in starting:
            generator.commitment.SetInParent()
