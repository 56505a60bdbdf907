"""Picks the reader of a case by the file's content, and its writer by the file's name."""

import difflib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

from google.protobuf import json_format

from gridclear.market.case import Case
from gridclear.market.cases import bundled_cases
from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats import files, matpower, oversize, sheets, workbooks
from gridclear.market.formats.draft import Draft, ReadOptions, suggestion
from gridclear.market.formats.grid_options import apply_grid_options
from gridclear.market.formats.headings import key
from gridclear.market.formats.layout import case_tables
from gridclear.market.formats.load import apply_load
from gridclear.market.formats.messages import M, json_draft, json_text, load_json, parse_message
from gridclear.market.formats.omie import is_omie, omie_draft
from gridclear.market.formats.paper_tables import paper_draft
from gridclear.market.formats.pglib_uc import is_pglib_uc, pglib_uc_draft
from gridclear.market.formats.sheets import Sheet
from gridclear.market.formats.tabular import frame_sheets, is_frame, tables_draft
from gridclear.market.formats.unit_table import refuse_sideways
from gridclear.v1 import case_pb2 as pb

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "str | os.PathLike[str] | DataFrame | Mapping[str, Any]"
# A draft, and which of the options that belong to one format its reader took.
_Read: TypeAlias = tuple[Draft, tuple[str, ...]]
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
}


def read_case(source: Source, **options: Unpack[ReadOptions]) -> Case:
    """Read and validate a case from a file or folder, or a bundled case by its name.

    It takes JSON, a table of orders or units, a workbook, a folder of CSV tables, a MATPOWER or
    pglib-uc case and OMIE's curves; and from memory a frame, frames by table name, or parsed JSON.
    Raises `InvalidInputError` with every fault and its place in the file, and warns with
    `InputWarning` of anything left out or assumed.
    """
    draft = _read_draft(source, options)
    if options.get("load") is not None:
        apply_load(draft.message, options, _name(source))
    elif draft.needs_load:
        problem = "lists units but no demand; give it with --load MW,MW,... or --load FILE"
        draft.faults.append(Fault(_name(source), problem))
    return apply_grid_options(draft, options, _name(source))


def read_orders(source: Source, **options: Unpack[ReadOptions]) -> pb.Case:
    """Read offers and bids from any file that `read_case` takes, without validating the case."""
    for option in ("load", "n_1"):
        if (value := options.get(option)) is not None and value is not False:
            raise InvalidInputError.at(_flag(option), "is for a whole case, not for orders")
    draft = _read_draft(source, options | {"no_network": True})
    if draft.faults:
        raise InvalidInputError(draft.faults)
    if not (draft.message.offers or draft.message.bids or draft.message.storage_offers):
        raise InvalidInputError.at(_name(source), "holds no offers or bids")
    return draft.message


def read_message(path: str | Path, message: M, *, encoding: str | None = None) -> M:
    """Fill any protobuf message from a JSON file and return it, as `parse_message` does."""
    name = str(path)
    text = files.decode(files.read_bytes(Path(path)), name, encoding)
    return parse_message(load_json(text, name), message, name=name)


def read_data(path: Path) -> bytes:
    """The content of a file that holds a case or a schedule, unless it is past a limit."""
    return files.read_bytes(path, oversize.check_text)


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


def _find(source: str) -> Path:
    path, bundled = Path(source), bundled_cases()
    if source in bundled and not path.is_file() and not any(path.glob("*.csv")):
        return bundled[source]
    try:
        if source and path.exists():
            return path
        nearby = [str(other) for other in path.parent.glob("*")]
    except OSError as error:
        raise InvalidInputError.at(source, f"cannot be read: {error.strerror}") from None
    close = difflib.get_close_matches(source, [*bundled, *nearby], n=1, cutoff=0.75)
    close += [name for name in bundled if name.startswith(f"{source}-")]
    hint = f"did you mean {close[0]!r}?" if close else "`gridclear cases` lists the bundled ones"
    raise InvalidInputError.at(source, f"there is no such file or bundled case; {hint}")


def is_json(text: str, path: Path) -> bool:
    return bool(re.match(r"\s*(\{|\[\s*[]{])", text)) or (
        path.name.lower().endswith((".json", ".json.gz")) and not re.match(r'\s*"?\w+"?[,;]', text)
    )


def is_matpower_file(path: Path) -> bool:
    return path.is_file() and matpower.is_matpower(read_data(path).decode("latin-1"), path)


def _name(source: Source) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the input"


def _read_sheets(found: Mapping[str, Sheet], name: str, options: ReadOptions) -> _Read:
    """A table of units, if there is one and no table of orders; else the tables of a case."""
    if draft := paper_draft(found, name, options):
        return draft, ("quadratic", "emission_quadratic")
    if len(found) == 1:
        refuse_sideways(*found.values())
    return tables_draft(found, name, options), ()


def _read_from_memory(source: Any, options: ReadOptions) -> _Read:
    if is_frame(source):
        source = {"orders": source}
    if not isinstance(source, Mapping):
        raise TypeError(f"a case comes from a path, frames or a dict, not {type(source).__name__}")
    if any(map(is_frame, source.values())):
        return _read_sheets(frame_sheets(source), "frames", options)
    if is_pglib_uc(source):
        return pglib_uc_draft(source, "", ""), ()
    return json_draft(dict(source), ""), ()


def _read_draft(source: Source, options: ReadOptions) -> Draft:
    _check_options(options)
    name = _name(source)
    if isinstance(source, str | os.PathLike):
        draft, taken = _read_by_content(_find(name), options)
    else:
        draft, taken = _read_from_memory(source, options)
    for option, kind in _ONLY_FOR.items():
        if options.get(option) and option not in taken:
            raise InvalidInputError.at(_flag(option), f"is only for {kind}, not for {name}")
    if (minutes := options.get("period_minutes")) is not None:
        stated = draft.message.period_minutes
        if stated and stated != minutes:
            raise InvalidInputError.at("--period-minutes", f"{name} itself says {stated:g}")
        draft.message.period_minutes = minutes
    return draft


def _read_by_content(path: Path, options: ReadOptions) -> _Read:
    name, stem, encoding = str(path), _stem(path), options.get("encoding")
    taken: tuple[str, ...] = ()
    if path.is_dir():
        found = {
            file.stem: Sheet(str(file), files.decode(read_data(file), str(file), encoding))
            for file in sorted(path.iterdir())
            if file.suffix.lower() == ".csv" and not file.name.startswith((".", "~"))
        }
    elif workbooks.is_workbook(data := read_data(path), name):
        found, taken = workbooks.read_workbook(data, name, options.get("sheet")), ("sheet",)
    else:
        matpower.refuse_mat(data, path)
        # In these two formats, only headings and comments are outside ASCII.
        western = re.search(rb"(?i)compra/venta|gencost\s*=", data)
        text = files.decode(data, name, encoding, usual="cp1252" if western else "")
        if not text.strip():
            raise InvalidInputError.at(name, "is empty")
        if is_json(text, path):
            document = load_json(text, name)
            if isinstance(document, dict) and {"welfare", "prices"} <= document.keys():
                raise InvalidInputError.at(name, "is a result, not a case")
            if is_pglib_uc(document):
                return pglib_uc_draft(document, name, stem), ()
            return json_draft(document, name), ()
        matpower.refuse_pypower(text, path)
        if matpower.is_matpower(text, path):
            return matpower.matpower_draft(
                text, name, stem, network=not options.get("no_network")
            ), ()
        found = {"orders": Sheet(name, text)}
    if len(found) == 1 and is_omie(sheet := next(iter(found.values()))):
        return omie_draft(sheet, options), (*taken, "price_unit", "curve")
    draft, also_taken = _read_sheets(found, name, options)
    if "market" not in map(key, found):
        draft.message.name = stem
    return draft, (*taken, *also_taken)


def _stem(path: Path) -> str:
    """The file's name as a case's; it need not be valid UTF-8."""
    return Path(path.resolve().name.removesuffix(".gz")).stem.encode(errors="replace").decode()


def write_case(case: Case, path: str | Path) -> None:
    """Write a case without loss: .json, .json.gz, .xlsx, or else a folder of CSV tables.

    A .csv file takes a case that is no more than an order table.
    """
    target, message = Path(path), case.to_message()
    if target.name.lower().endswith((".json", ".json.gz")):
        document = json_format.MessageToDict(message, preserving_proto_field_name=True)
        for order in (*document.get("offers", ()), *document.get("bids", ())):
            if "blocks" in order:  # a price of 0 is worth seeing
                order["blocks"] = [{"mw": 0.0, "price": 0.0} | block for block in order["blocks"]]
        files.write_bytes(target, (json_text(document) + "\n").encode())
    elif target.suffix.lower() == ".xlsx":
        files.write_bytes(target, sheets.workbook_bytes(case_tables(message), str(path)))
    elif target.suffix.lower() == ".csv":
        files.write_bytes(target, _order_table(message, str(path)))
    elif target.suffix and not target.is_dir() and not str(path).endswith(("/", os.sep)):
        problem = "the name must end in .json, .json.gz, .xlsx or .csv, or in / for a folder"
        raise InvalidInputError.at(str(path), problem)
    else:
        # A table left from another case would become part of this one.
        tables = case_tables(message, [file.stem for file in target.glob("*.csv")]).items()
        files.write_folder(target, {f"{name}.csv": sheets.csv_bytes(rows) for name, rows in tables})


def _order_table(case: pb.Case, name: str) -> bytes:
    """The orders as CSV, provided that they are all there is to the case but its labels."""
    rows = case_tables(case)["orders"]
    kept = tables_draft({"orders": Sheet(name, rows, range(len(rows)))}, name, {}).message
    kept.name, kept.description = case.name, case.description
    if case.period_minutes == 60:
        kept.period_minutes = 60
    if lost := [f.name for f, value in case.ListFields() if value != getattr(kept, f.name)]:
        problem = f"one CSV table cannot hold the case's {', '.join(lost)}"
        raise InvalidInputError.at(name, f"{problem}; write .xlsx, .json or a folder")
    return sheets.csv_bytes(rows)
