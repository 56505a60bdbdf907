"""Flat records, such as a statement's lines, as tables for a terminal, a CSV file or a workbook."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from gridclear.service.cli.output.listings import print_json_list, time_text
from gridclear.service.cli.output.tables import print_table, say
from gridclear.service.cli.output.writer import file_option, say_written

if TYPE_CHECKING:
    from google.protobuf.message import Message

    from gridclear.market.formats.sheets.sheet import Rows

# Laying out a table takes a millisecond or two a row.
_MAX_PRINTED_ROWS = 2000


TableFlag = Annotated[
    Path | None,
    file_option(
        "--out", "FILE", "Write a .csv or .xlsx file instead of printing.", ".csv", ".xlsx"
    ),
]


def rows_of(kind: "type[Message]", records: Sequence[Any]) -> "Rows":
    """A column for each field, and for each key of a map. Any other message is a time."""
    fields = [field for field in kind.DESCRIPTOR.fields if not field.is_repeated]
    maps = [field.name for field in kind.DESCRIPTOR.fields if field.is_repeated]
    keys = sorted({(name, key) for name in maps for own in records for key in getattr(own, name)})

    def cell(record: Any, field: Any) -> Any:
        value = getattr(record, field.name)
        if field.message_type is None:
            return value
        return time_text(value) if record.HasField(field.name) else ""

    def row(record: Any) -> list[Any]:
        mapped = (getattr(record, name).get(key, 0.0) for name, key in keys)
        return [*(cell(record, field) for field in fields), *mapped]

    # The key Spin of reserve_by_product heads its column as `reserve: Spin`.
    headings = (f"{name.partition('_by_')[0]}: {key}" for name, key in keys)
    return [[*(field.name for field in fields), *headings], *map(row, records)]


def summed(rows: "Rows", keys: Sequence[str], amounts: Sequence[str]) -> "Rows":
    """One row for each value of the columns `keys`, with the sums of the columns `amounts`."""
    groups: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    for row in rows[1:]:
        record = dict(zip(rows[0], row, strict=True))
        groups.setdefault(tuple(record[key] for key in keys), []).append(record)
    return [
        [*keys, *amounts],
        *(
            [*key, *(math.fsum(record[name] for record in groups[key]) for name in amounts)]
            for key in sorted(groups)
        ),
    ]


def _print(title: str, rows: "Rows") -> None:
    header, *body = rows
    if not body:
        say(f"No {title}: no result is published for those days.")
        return
    cells = [
        [f"{round(v, 2) + 0.0:,.2f}" if isinstance(v, float) else str(v) for v in row]
        for row in body[:_MAX_PRINTED_ROWS]
    ]
    left = sum(not isinstance(value, float) for value in body[0])
    print_table(title.capitalize(), [name.replace("_", " ") for name in header], cells, left=left)
    if len(body) > len(cells):
        say(f"... and {len(body) - len(cells):,} more; --out or --json gives all")


def render_tables(
    tables: "Mapping[str, Rows]", records: "Sequence[Message]", *, as_json: bool, out: Path | None
) -> None:
    """A workbook takes all the tables, a CSV file the first, and JSON the records."""
    from gridclear.market.formats.io import files
    from gridclear.market.formats.sheets.sheet import csv_bytes, workbook_bytes

    first = next(iter(tables.values()))
    if out:
        is_workbook = out.suffix.lower() == ".xlsx"
        data = workbook_bytes(tables, str(out)) if is_workbook else csv_bytes(first)
        files.write_bytes(out, data)
        say_written(out)
    if as_json:
        print_json_list(records)
    elif not out:
        for title, rows in tables.items():
            if rows is first or records:
                _print(title, rows)
