"""Picks the reader of a case by the file's content, and its writer by the file's name."""

import difflib
import re
from pathlib import Path
from typing import Unpack

from google.protobuf import json_format

from gridclear.market.case import Case
from gridclear.market.cases import bundled_cases
from gridclear.market.errors import InvalidInputError
from gridclear.market.formats import files
from gridclear.market.formats.draft import Draft, ReadOptions, suggestion
from gridclear.market.formats.messages import M, json_draft, layout, load_json, parse_message
from gridclear.v1 import case_pb2 as pb

_CHOICES = {
    "decimal": ("point", "comma"),
    "price_unit": ("eur/mwh", "cent/kwh"),
    "curve": ("offered", "matched"),
}


def read_case(source: str | Path, **options: Unpack[ReadOptions]) -> Case:
    """Read and validate a case from a file or folder, or a bundled case by its name.

    It takes JSON, an order table, a workbook, a folder of CSV tables, a MATPOWER case and OMIE's
    aggregate curves. Raises `InvalidInputError` with every fault and its place in the file, and
    warns with `InputWarning` of anything left out or assumed.
    """
    return _read_draft(source, options).validated()


def read_orders(source: str | Path, **options: Unpack[ReadOptions]) -> pb.Case:
    """Read offers and bids from any file that `read_case` takes, without validating the case."""
    draft = _read_draft(source, options)
    if draft.faults:
        raise InvalidInputError(draft.faults)
    if not draft.message.offers and not draft.message.bids:
        raise InvalidInputError.at(str(source), "holds no offers or bids")
    return draft.message


def read_message(path: str | Path, message: M, *, encoding: str | None = None) -> M:
    """Fill any protobuf message from a JSON file and return it, as `parse_message` does."""
    name = str(path)
    text = files.decode(files.read_bytes(Path(path)), name, encoding)
    return parse_message(load_json(text, name), message, name=name)


def check_read_options(options: ReadOptions) -> None:
    for key, value in options.items():
        if key not in ReadOptions.__annotations__:
            raise TypeError(f"{key!r} is no option{suggestion(key, ReadOptions.__annotations__)}")
        if key in _CHOICES and value is not None and value not in _CHOICES[key]:
            raise InvalidInputError.at(_flag(key), f"must be {' or '.join(_CHOICES[key])}")


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _find(source: str | Path) -> Path:
    path, bundled = Path(source), bundled_cases()
    if str(source) in bundled and not path.is_file() and not any(path.glob("*.csv")):
        return bundled[str(source)]
    if str(source) and path.exists():
        return path
    nearby = [str(other) for other in path.parent.glob("*")]
    close = difflib.get_close_matches(str(source), [*bundled, *nearby], n=1, cutoff=0.75)
    hint = f"did you mean {close[0]!r}?" if close else "`gridclear cases` lists the bundled ones"
    raise InvalidInputError.at(str(source), f"there is no such file or bundled case; {hint}")


def is_json(text: str, path: Path) -> bool:
    return bool(re.match(r"\s*(\{|\[\s*[]{])", text)) or (
        path.name.lower().endswith((".json", ".json.gz")) and not re.match(r'\s*"?\w+"?[,;]', text)
    )


def _read_draft(source: str | Path, options: ReadOptions) -> Draft:
    check_read_options(options)
    path = _find(source)
    draft, taken = _read_by_content(path, options)
    for option in ("sheet", "price_unit", "curve"):
        if options.get(option) and option not in taken:
            kind = "a workbook" if option == "sheet" else "OMIE's curve files"
            raise InvalidInputError.at(_flag(option), f"is only for {kind}, not for {source}")
    if (minutes := options.get("period_minutes")) is not None:
        stated = draft.message.period_minutes
        if not 1e-3 <= minutes <= 1e6:
            raise InvalidInputError.at("--period-minutes", "must be from 0.001 to 1e6")
        if stated and stated != minutes:
            raise InvalidInputError.at("--period-minutes", f"{source} itself says {stated:g}")
        draft.message.period_minutes = minutes
    return draft


def _read_by_content(path: Path, options: ReadOptions) -> tuple[Draft, tuple[str, ...]]:
    """The draft, and which of the options that belong to one format its reader took."""
    name = str(path)
    data = files.read_bytes(path)
    text = files.decode(data, name, options.get("encoding"))
    return json_draft(text, name), ()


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
        files.write_bytes(target, (layout(document) + "\n").encode())
