"""Reads a case from any source, with options for what that leaves open, and writes one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

from google.protobuf import json_format

from gridclear.market.case import Case
from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats.case_tables.layout import case_tables
from gridclear.market.formats.case_tables.reader import tables_draft
from gridclear.market.formats.cautions import warn_of_likely_slips
from gridclear.market.formats.draft import Draft, ReadOptions, suggestion, warn
from gridclear.market.formats.grid_options import apply_grid_options
from gridclear.market.formats.io import files
from gridclear.market.formats.io.messages import M, json_text, load_json, parse_message
from gridclear.market.formats.load import apply_load, given_demand
from gridclear.market.formats.sheets.sheet import Sheet, csv_bytes, workbook_bytes
from gridclear.market.formats.sources import read_memory, read_path
from gridclear.v1 import case_pb2 as pb

if TYPE_CHECKING:
    from pandas import DataFrame
    from pypsa import Network

Source: TypeAlias = "str | os.PathLike[str] | DataFrame | Mapping[str, Any] | Network"
_CHOICES = {
    "decimal": ("point", "comma"),
    "price_unit": ("eur/mwh", "cent/kwh"),
    "curve": ("offered", "matched"),
    "quadratic": ("a", "c"),
    "emission_quadratic": ("alpha", "gamma", "d", "f"),
}
_ONLY_FOR = {
    "sheet": "a workbook",
    "price_unit": "OMIE's curve files",
    "curve": "OMIE's curve files",
    "quadratic": "a table of units, headed such as Unit, a, b, c, Pmin, Pmax",
    "emission_quadratic": "a table of units",
    "commitment": "a MATPOWER case",
}


def read_case(source: Source, **options: Unpack[ReadOptions]) -> Case:
    """Read and validate a case from a file, a folder, a bundled case's name or data in memory.

    The format is detected from the content. On disk it may be JSON, a table of orders or units, a
    workbook, a folder of CSV tables, a MATPOWER or pglib-uc case, a PyPSA folder or netCDF file,
    or an OMIE curve file. The keyword options settle what the source leaves open, and each has a
    command-line flag of the same name.

    Args:
        source: A path, a bundled case's name, a data frame, data frames by table name, parsed
            JSON or a `pypsa.Network`.
        encoding: Code page of a file that is not Unicode, such as `"cp1250"`.
        decimal: The decimal mark of a table, `"point"` or `"comma"`.
        sheet: The one sheet of a workbook to read.
        period_minutes: Length of a period in minutes, if the source gives none. The default is 60.
        price_unit: Unit of an OMIE file's prices, `"eur/mwh"` or `"cent/kwh"`.
        curve: Which curves of an OMIE file to read, `"offered"` or `"matched"`.
        load: Demand in MW, as one value or one for each period; shares of the case's own load,
            such as `"60%,80%"`; or the path of a file of demand.
        quadratic: The cost column of a table of units that multiplies P², `"a"` or `"c"`.
        emission_quadratic: The emission column that does so: `"alpha"`, `"gamma"`, `"d"` or `"f"`.
        no_network: Whether to leave out the network and clear at one price in each period.
        n_1: Whether to make every line an N-1 contingency.
        commitment: Whether to make a MATPOWER case's generators committable.

    Returns:
        The validated case.

    Raises:
        InvalidInputError: The source cannot be read, is not a valid case, or does not suit an
            option. The error lists every fault with its place in the file.
        TypeError: A keyword is unknown, or the source is of none of these types.

    Warns:
        InputWarning: Part of the source was left out, had to be assumed or looks like a slip.
    """
    _check_options(options)
    name = _name(source)
    demand = given_demand(options)
    minutes = options.get("period_minutes")
    set_by = "--period-minutes"
    if demand and demand.period_minutes:
        if minutes not in (None, demand.period_minutes):
            problem = f"the file of --load has a row every {demand.period_minutes:g} minutes"
            raise InvalidInputError.at(set_by, problem)
        minutes = demand.period_minutes
        set_by = "--load"
    draft = _read_draft(source, options | {"period_minutes": minutes}, set_by)
    if demand:
        apply_load(draft.message, demand.mw, name)
    elif draft.needs_load:
        problem = "lists units but no demand; give it with --load MW,MW,... or --load FILE"
        draft.faults.append(Fault(name, problem))
    case = apply_grid_options(draft, options, name)
    for remark in draft.over_several_periods if case.periods > 1 else ():
        warn(name, remark)
    warn_of_likely_slips(draft.message, name)
    return case


def read_orders(source: Source, **options: Unpack[ReadOptions]) -> pb.Case:
    """Read offers and bids from any file that `read_case` takes, without validating the case."""
    for option in ("load", "n_1"):
        if (value := options.get(option)) is not None and value is not False:
            raise InvalidInputError.at(_flag(option), "is for a whole case, not for orders")
    _check_options(options)
    draft = _read_draft(source, options | {"no_network": True})
    if draft.faults:
        raise InvalidInputError(draft.faults)
    read = draft.message
    if not (read.offers or read.bids or read.storage_offers or read.reserve_offers):
        raise InvalidInputError.at(_name(source), "holds no offers or bids")
    return read


def read_message(path: str | Path, message: M, *, encoding: str | None = None) -> M:
    """Fill any protobuf message from a JSON file and return it, as `parse_message` does."""
    name = str(path)
    text = files.decode(files.read_bytes(Path(path)), name, encoding)
    return parse_message(load_json(text, name), message, name=name)


def _check_options(options: ReadOptions) -> None:
    for name, value in options.items():
        if name not in ReadOptions.__annotations__:
            raise TypeError(f"{name!r} is no option{suggestion(name, ReadOptions.__annotations__)}")
        if name in _CHOICES and value is not None and value not in _CHOICES[name]:
            raise InvalidInputError.at(_flag(name), f"must be {' or '.join(_CHOICES[name])}")
    if (minutes := options.get("period_minutes")) is not None and not 1e-3 <= minutes <= 1e6:
        raise InvalidInputError.at("--period-minutes", "must be from 0.001 to 1e6")


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _name(source: Source) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the input"


def _read_draft(source: Source, options: ReadOptions, set_by: str = "--period-minutes") -> Draft:
    """`set_by` is the flag that the length of a period came from."""
    name = _name(source)
    if isinstance(source, str | os.PathLike):
        draft, taken = read_path(name, options)
    else:
        draft, taken = read_memory(source, options)
    for option, kind in _ONLY_FOR.items():
        if options.get(option) and option not in taken:
            raise InvalidInputError.at(_flag(option), f"is only for {kind}, not for {name}")
    if (minutes := options.get("period_minutes")) is not None:
        stated = draft.message.period_minutes
        if stated and stated != minutes:
            problem = f"gives periods of {minutes:g} minutes, but {name} itself says {stated:g}"
            raise InvalidInputError.at(set_by, problem)
        draft.message.period_minutes = minutes
    return draft


def write_case(case: Case, path: str | Path) -> None:
    """Write a case to a file or folder, with nothing lost.

    Args:
        case: The case to write.
        path: A name that ends in `.json`, `.json.gz` or `.xlsx`, or a folder for CSV tables. A
            single `.csv` file will do for a case that is no more than a table of orders.

    Raises:
        InvalidInputError: The format is unknown or cannot hold the case, or the path cannot be
            written.
    """
    target = Path(path)
    message = case.to_message()
    if target.name.lower().endswith((".json", ".json.gz")):
        document = json_format.MessageToDict(message, preserving_proto_field_name=True)
        for order in (*document.get("offers", ()), *document.get("bids", ())):
            if "blocks" in order:  # a price of 0 is worth seeing
                order["blocks"] = [{"mw": 0.0, "price": 0.0} | block for block in order["blocks"]]
        files.write_bytes(target, (json_text(document) + "\n").encode())
    elif target.suffix.lower() == ".xlsx":
        files.write_bytes(target, workbook_bytes(case_tables(message), str(path)))
    elif target.suffix.lower() == ".csv":
        files.write_bytes(target, _order_table(message, str(path)))
    elif target.suffix and not target.is_dir() and not str(path).endswith(("/", os.sep)):
        problem = "the name must end in .json, .json.gz, .xlsx or .csv, or in / for a folder"
        raise InvalidInputError.at(str(path), problem)
    else:
        # A table left from another case would become part of this one.
        tables = case_tables(message, [file.stem for file in target.glob("*.csv")]).items()
        files.write_folder(target, {f"{name}.csv": csv_bytes(rows) for name, rows in tables})


def _order_table(case: pb.Case, name: str) -> bytes:
    """The orders as CSV, provided that they are all there is to the case but its labels."""
    rows = case_tables(case)["orders"]
    kept = tables_draft({"orders": Sheet(name, rows, range(len(rows)))}, name, {}).message
    kept.name = case.name
    kept.description = case.description
    if case.period_minutes == 60:
        kept.period_minutes = 60
    if lost := [f.name for f, value in case.ListFields() if value != getattr(kept, f.name)]:
        problem = f"one CSV table cannot hold the case's {', '.join(lost)}"
        raise InvalidInputError.at(name, f"{problem}; write .xlsx, .json or a folder")
    return csv_bytes(rows)
