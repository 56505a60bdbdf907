"""Grids of cells to and from CSV files and workbooks. Text never becomes a formula."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gridclear.market.errors import InvalidInputError
from gridclear.market.formats.files import TOO_BIG
from gridclear.market.limits import MAX_UNPACKED_BYTES

Rows = list[Sequence[Any]]
_SHEET_ROWS, _CELL_CHARACTERS = 1_048_576, 32_767
# What a spreadsheet would run, and the apostrophe that stops it.
_LEADS = "=+-@'"
# What a cell would lose or cannot hold is spelt _x0009_, as Excel itself does.
_FRAGILE = re.compile(r"\A\s|\s\Z|[\x00-\x09\x0b-\x1f\x7f-\x9f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")


class Unusable(NamedTuple):
    """A cell that holds neither text nor a number."""

    what: str


@dataclass(frozen=True)
class Sheet:
    """A CSV file's text, whose delimiter its header will show, or rows of cells."""

    place: str
    content: str | Rows
    # A frame's row labels. Its text is taken as it stands, without trimming or escapes.
    labels: Sequence[Any] | None = None


def _spelt_out(text: str) -> str:
    return _FRAGILE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def unescaped(text: str) -> str:
    """The text that a cell stands for; it undoes what the writers below do."""
    text = text.strip()
    if len(text) > 1 and text[0] == "'" and text[1] in _LEADS:
        text = text[1:]
    return re.sub(r"_x(?![dD][89a-fA-F])([0-9A-Fa-f]{4})_", lambda m: chr(int(m[1], 16)), text)


def csv_bytes(rows: Rows) -> bytes:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            text = _spelt_out(value)
            return "'" + text if text and text[0] in _LEADS else text
        return repr(value).removesuffix(".0") if isinstance(value, float) else value

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(cell, row) for row in rows)
    text = out.getvalue()
    # Excel reads UTF-8 only after a byte-order mark, which other tools would rather not see.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def workbook_bytes(tables: Mapping[str, Rows], name: str) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def cell(sheet: Any, value: Any) -> Any:
        if isinstance(value, str) and value:
            value, kind = "'" * (value[0] == "'") + _spelt_out(value), "s"
            if value[0] not in "=#":  # openpyxl takes these for a formula and an error
                return value
        elif isinstance(value, float) and (
            float(f"{value:.16g}") != value or repr(value) == "-0.0"
        ):
            value, kind = repr(value), "n"  # openpyxl would drop the 17th digit, or a zero's sign
        else:
            return None if value == "" else value
        typed: Any = WriteOnlyCell(sheet, value)
        typed.data_type = kind
        return typed

    for title, rows in tables.items():
        texts = (value for row in rows for value in row if isinstance(value, str))
        if len(rows) > _SHEET_ROWS or any(
            len(text) > 4000 and len(_spelt_out(text)) >= _CELL_CHARACTERS for text in texts
        ):
            raise InvalidInputError.at(name, f"{title} is too big for a sheet; use CSV or JSON")
    book = Workbook(write_only=True)
    for title, rows in tables.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        for k, column in enumerate(zip(*rows[:50], strict=True), 1):
            longest = max(len(value) if isinstance(value, str) else 11 for value in column)
            sheet.column_dimensions[get_column_letter(k)].width = min(longest, 50) + 3
        header = [WriteOnlyCell(sheet, heading) for heading in rows[0]]
        for heading in header:
            heading.font = Font(bold=True)
        sheet.append(header)
        for row in rows[1:]:
            sheet.append([cell(sheet, value) for value in row])
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def is_workbook(data: bytes, name: str) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        problem = "is an old .xls or a password-protected workbook; save it as plain .xlsx"
        raise InvalidInputError.at(name, problem)
    return data.startswith(b"PK\x03\x04")


def read_workbook(data: bytes, name: str, only: str | None = None) -> dict[str, Sheet]:
    """The sheets that hold anything, by title; or `only` that one."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InvalidInputError.at(name, TOO_BIG)
            if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                raise InvalidInputError.at(name, "is a zip archive, not a workbook; unpack it")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            grids = _grids(data)
    except InvalidInputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        problem = f"is damaged, or is not an .xlsx workbook ({error})"
        raise InvalidInputError.at(name, problem) from None
    if only is not None:
        titles = ", ".join(map(repr, grids))
        grids = {title: rows for title, rows in grids.items() if title.lower() == only.lower()}
        if not grids:
            raise InvalidInputError.at("--sheet", f"{name} has no {only!r}, only {titles}")
    return {
        title: Sheet(f"{name}, sheet {title!r}", rows)
        for title, rows in grids.items()
        if any(value is not None for row in rows for value in row)
    }


def _grids(data: bytes) -> dict[str, Rows]:
    from openpyxl import load_workbook

    def cells(sheet: Any) -> Any:
        sheet.reset_dimensions()  # some tools state a size that is too small
        return sheet.iter_rows()

    def value(cell: Any) -> Any:
        return Unusable(f"the error {cell.value}") if cell.data_type == "e" else cell.value

    grids: dict[str, Any] = {}
    formulas: dict[str, set[tuple[int, int]]] = {}
    for sheet in load_workbook(io.BytesIO(data), read_only=True).worksheets:
        rows = grids[sheet.title] = []
        for r, row in enumerate(cells(sheet)):
            rows.append([value(cell) for cell in row])
            for c in (c for c, cell in enumerate(row) if cell.data_type == "f"):
                formulas.setdefault(sheet.title, set()).add((r, c))
    # A formula that no spreadsheet has computed must not pass for an empty cell.
    if formulas:
        computed = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        unsaved = Unusable("a formula with no saved value; open and save the workbook")
        for title, places in formulas.items():
            saved = list(cells(computed[title]))
            for r, c in places:
                cell = saved[r][c]
                missing = cell.value is None and cell.data_type == "n"
                grids[title][r][c] = unsaved if missing else value(cell)
    return grids
