"""Reads a case from its tables, be they CSV files, the sheets of a workbook or frames."""

import difflib
from collections.abc import Mapping
from typing import Any

from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats.draft import Draft, ReadOptions, no_such, suggestion, warn
from gridclear.market.formats.extra_layout import EXTRA_SCHEMAS, NETWORK_TABLES, TELLING
from gridclear.market.formats.grid_tables import read_network
from gridclear.market.formats.header import find_header, header_columns
from gridclear.market.formats.headings import key
from gridclear.market.formats.layout import (
    FLAGS,
    RARE_SETTINGS,
    SCHEMAS,
    SERIES,
    SETTINGS,
    table_named,
)
from gridclear.market.formats.listings import (
    read_generators_starts,
    read_startup_costs,
    read_storage_offers,
    read_units,
)
from gridclear.market.formats.orders import OrderBook, Origins
from gridclear.market.formats.series_table import read_series
from gridclear.market.formats.sheets import Sheet
from gridclear.market.formats.table import REMARKS, Table
from gridclear.market.formats.vocabulary import ORDER_BOOK, ZONAL_ORDER_BOOK
from gridclear.market.limits import MAX_PERIODS
from gridclear.v1 import case_pb2 as pb


def is_order_table(sheet: Sheet) -> bool:
    return find_header(sheet, ORDER_BOOK)[0] >= 3


def _resembles(sheet: Sheet, name: str) -> bool:
    if name in EXTRA_SCHEMAS:
        return bool(header_columns(sheet, SCHEMAS[name]) & TELLING[name])
    return find_header(sheet, SCHEMAS[name])[0] > 1


def _pick(sheets: Mapping[str, Sheet], whole: str, faults: list[Fault]) -> dict[str, Sheet]:
    """Each table's sheet. Only the orders may go by another title, if nothing else is like them."""
    picked: dict[str, Sheet] = {}
    others = {title: sheet for title, sheet in sheets.items() if not table_named(title)}
    for title, sheet in sheets.items():
        if (name := table_named(title)) and picked.setdefault(name, sheet) is not sheet:
            faults.append(Fault(sheet.place, f"is a second table of {name}"))
    alike = [title for title, sheet in others.items() if is_order_table(sheet)]
    if len(sheets) == 1 and _resembles(only := next(iter(sheets.values())), "storage_offers"):
        return {"storage_offers": only}
    if "orders" not in picked and (alike or "storage_offers" not in picked):
        if len(alike) > 1:
            problem = f"holds several order tables: {', '.join(map(repr, alike))}; name one orders"
            raise InvalidInputError.at(whole, f"{problem}, or in a workbook choose with --sheet")
        if not alike and len(sheets) != 1:
            raise InvalidInputError.at(
                whole, "has no table of orders (unit, side, period, mw, price)"
            )
        if not alike:
            return {"orders": next(iter(sheets.values()))}
        picked["orders"] = others.pop(alike[0])
    for title, sheet in others.items():
        absent = [name for name in SCHEMAS if name not in picked]
        # Passing over a table of ramps or loads would clear another market than the one meant.
        close = difflib.get_close_matches(key(title), absent, n=1, cutoff=0.75)
        if title not in alike or "side" not in header_columns(sheet, ORDER_BOOK):
            kinds = [name for name in absent if title not in alike or name in EXTRA_SCHEMAS]
            fitting = [name for name in kinds if _resembles(sheet, name)]
            close += sorted(fitting, key=lambda name: name not in EXTRA_SCHEMAS)
        if close:
            faults.append(Fault(sheet.place, f"is not a known table; did you mean {close[0]!r}?"))
        elif key(title) not in (*REMARKS, "readme"):
            warn(sheet.place, f"left out, as it is none of {', '.join(SCHEMAS)}")
    return picked


def tables_draft(sheets: Mapping[str, Sheet], whole: str, options: ReadOptions) -> Draft:
    """`whole` names the file or folder, for the faults that have no cell."""
    case, origins = pb.Case(), Origins()
    faults: list[Fault] = []
    picked = _pick(sheets, whole, faults)
    zonal = any(name in picked for name in NETWORK_TABLES)
    tables = {
        name: Table(picked[name], schema, options.get("decimal"), faults)
        for name, schema in (
            SCHEMAS | {"orders": ZONAL_ORDER_BOOK if zonal else ORDER_BOOK}
        ).items()
        if name in picked
    }
    if "market" in tables:
        read_market(tables["market"], case, origins)
    for name in ("generators", "customers", "storages"):
        if name in tables:
            read_units(tables[name], name, case, origins)
    last_period, listed = 1, bool(case.generators)
    if "orders" in tables:
        book = OrderBook(tables["orders"])
        if book.table.columns:
            book.read_rows((case.period_minutes or options.get("period_minutes") or 60) / 60)
            book.fill(case, origins)
        last_period = book.last_period
    if "storage_offers" in tables:
        read_storage_offers(tables["storage_offers"], case, origins)
        last_period = max([last_period, *(t for o in case.storage_offers for t in o.periods)])
    if len(tables) == 1 and not (only := next(iter(tables.values()))).rows and not faults:
        faults.append(Fault(only.sheet.place, "has a header but no orders"))
    if "periods" in tables:
        _read_series(tables["periods"], case, origins, last_period)
    read_network(tables, case, origins, last_period)
    case.periods = case.periods or last_period
    if "startup_costs" in tables:
        read_startup_costs(tables["startup_costs"], case, origins)
    if "generators" in tables:
        read_generators_starts(tables["generators"], case, origins)
    if case.storages and case.offers and not case.storage_offers and "storage_offers" not in tables:
        warn(tables["storages"].sheet.place, "its stores stay idle; add charge_mw and discharge_mw")
    if not listed:
        _imply_commitment(case)
    if "zones" in tables:
        read_zones(tables["zones"], case, origins)
    if "losses" in tables:
        read_losses(tables["losses"], case, origins)
    return Draft(case, faults, lambda fault: origins.locate(fault, whole))


def _imply_commitment(case: pb.Case) -> None:
    """Where no table lists the generators, one whose offers speak of starts can start and stop."""
    starting = {o.generator for o in case.offers if o.startup_costs or o.must_run}
    for generator in case.generators:
        if generator.id in starting:
            generator.commitment.SetInParent()


def _frame_sheet(name: str, frame: Any) -> Sheet:
    labels = list(frame.index)
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [[value.item() if hasattr(value, "item") else value for value in row] for row in cells]
    return Sheet(f"frame {name!r}", [list(frame.columns), *rows], labels)


def frame_sheets(frames: Mapping[str, Any]) -> dict[str, Sheet]:
    faults = []
    for name, frame in frames.items():
        if not table_named(name) and name not in ("units", "demand"):
            faults.append(Fault(f"frame {name!r}", f"is not a table{suggestion(name, SCHEMAS)}"))
        elif not is_frame(frame):
            faults.append(Fault(f"frame {name!r}", "must be a DataFrame"))
    if faults:
        raise InvalidInputError(faults)
    return {name: _frame_sheet(name, f) for name, f in frames.items() if f.columns.size}


def is_frame(value: object) -> bool:
    """Asks without importing pandas."""
    return hasattr(value, "columns") and hasattr(value, "notna")


def read_market(table: Table, case: pb.Case, origins: Origins) -> None:
    known, seen = {key(name): name for name in (*SETTINGS, *RARE_SETTINGS)}, set()
    for r in table.rows:
        if (word := table.text(r, "setting")) is None:
            continue
        name = known.get(key(word))
        if name is None:
            table.fault(
                r, "setting", f"{word!r} is not a setting{suggestion(word, known.values())}"
            )
        elif name in seen:
            table.fault(r, "setting", f"{name} is given twice")
        elif name in ("name", "description"):
            setattr(case, name, table.text(r, "value", required=False) or "")
        elif name in FLAGS:
            setattr(case, name, table.flag(r, "value"))
        elif name == "base_mva":
            origins["network.base_mva"] = table, r, "value"
            if (value := table.number(r, "value")) is not None:
                case.network.base_mva = value
        elif (value := table.number(r, "value")) is not None:
            origins[name.replace("loss_", "losses.")] = table, r, "value"
            if name != "periods":
                owner = case.losses if name.startswith("loss_") else case
                setattr(owner, name.removeprefix("loss_"), value)
            elif value.is_integer() and 1 <= value <= MAX_PERIODS:
                case.periods = int(value)
            else:
                table.fault(r, "value", f"must be a whole number from 1 to {MAX_PERIODS:,}")
        seen.add(name)


def _read_series(table: Table, case: pb.Case, origins: Origins, last_order: int) -> None:
    covered = {r: periods for r in table.rows if (periods := table.periods(r)) is not None}
    case.periods = case.periods or max([last_order, *(max(p) for p in covered.values() if p)])
    for r in covered:
        if all(table.cell(r, name) is None for name in SERIES):
            warn(table.place(r), "gives neither load_mw nor reserve_mw")
            break
    for name in SERIES:
        found = read_series(
            table, covered, name, case.periods, whole=len(covered) == len(table.rows)
        )
        for t, (value, r) in enumerate(found):
            getattr(case, name).append(value)
            origins[f"{name}[{t}]"] = table, r, name


def read_zones(table: Table, case: pb.Case, origins: Origins) -> None:
    index = {unit.id: i for i, unit in enumerate(case.generators)}
    for r in table.rows:
        unit = table.text(r, "generator")
        ends = {name: table.number(r, name, required=True) for name in ("from_mw", "to_mw")}
        if unit in index:
            zones = case.generators[index[unit]].prohibited_zones
            origins[f"generators[{index[unit]}].prohibited_zones[{len(zones)}]"] = table, r, ""
            zones.add(**ends)
        elif unit is not None:
            known = index if len(table.spoilt) < 10 else ()  # each guess scans all ids
            table.fault(r, "generator", no_such("generator", unit, known))


def read_losses(table: Table, case: pb.Case, origins: Origins) -> None:
    names = [f"b{k}" for k in range(1, len(table.rows) + 1)]
    if table.rows and set(table.columns) - {"generator", "b0"} != set(names):
        problem = f"needs the columns b1 to b{len(names)}, one for each of its rows"
        table.faults.append(Fault(table.sheet.place, problem))
        return
    for i, r in enumerate(table.rows):
        origins[f"losses.rows[{i}]"] = table, r, ""
        b = [table.needed(r, name) for name in names]
        case.losses.rows.add(generator=table.text(r, "generator"), b=b, b0=table.number(r, "b0"))
