"""Finds a table's header among the first rows of a sheet, and with it a CSV file's delimiter."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from gridclear.market.formats.headings import Schema
from gridclear.market.formats.sheets import Sheet

HEADER_WITHIN = 100  # rows
_HEAD_CHARACTERS = 100_000


def records(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _head(sheet: Sheet, delimiter: str) -> Iterator[Sequence[Any]]:
    text = sheet.content
    rows = records(text[:_HEAD_CHARACTERS], delimiter) if isinstance(text, str) else text
    return islice(rows, HEADER_WITHIN)


def find_header(sheet: Sheet, schema: Schema) -> tuple[int, int, str]:
    """The row that names most columns: how many, its index, and the delimiter of a CSV file."""
    best = (0, 0, "")
    for delimiter in ",;\t|" if isinstance(sheet.content, str) else [""]:
        for r, row in enumerate(_head(sheet, delimiter)):
            if (count := len(set(map(schema.column, row)) - {None})) > best[0]:
                best = (count, r, delimiter)
    return best


def header_columns(sheet: Sheet, schema: Schema) -> set[str]:
    found, top, delimiter = find_header(sheet, schema)
    if not found:
        return set()
    return set(schema.columns(list(_head(sheet, delimiter))[top]))


def in_one_cell(sheet: Sheet, schema: Schema) -> bool:
    """Whether a spreadsheet opened a CSV file with the wrong delimiter, and saved it so."""
    cells = [str(row[0])[:1000] for row in _head(sheet, ",") if row]
    return find_header(Sheet(sheet.place, "\n".join(cells)), schema)[0] > 1


def first_column(sheet: Sheet) -> list[Any]:
    """The first cell of each of the first rows, whatever the delimiter."""
    cells = [row[0] for row in _head(sheet, ",") if len(row)]
    return [re.split(r"[;\t|]", cell)[0] if isinstance(cell, str) else cell for cell in cells]
