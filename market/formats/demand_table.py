"""The demand by hour, as a paper or a forecast lists it."""

from dataclasses import replace
from pathlib import Path

from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats import files, numerals, oversize, workbooks
from gridclear.market.formats.draft import ReadOptions
from gridclear.market.formats.header import header_columns
from gridclear.market.formats.headings import Schema
from gridclear.market.formats.layout import SERIES
from gridclear.market.formats.orders import Origins
from gridclear.market.formats.series_table import read_series
from gridclear.market.formats.sheets import Sheet
from gridclear.market.formats.table import Table
from gridclear.market.formats.vocabulary import spelt
from gridclear.v1 import case_pb2 as pb

_LOADS = "load demand pd p_load p_demand load_demand power_demand system_load total_load forecast"
DEMAND = Schema(
    ("period",),
    SERIES,
    ("load_mw",),
    {
        **spelt("period", "periods hour hours hour_h hr h t time time_h interval"),
        **{f"{word}{unit}": "load_mw" for word in _LOADS.split() for unit in ("", "_mw")},
        **spelt("reserve_mw", "reserve spinning_reserve spinning_reserve_mw sr sr_mw"),
    },
)
_LOAD_ALONE = replace(
    DEMAND,
    numbers=("load_mw",),
    aliases={word: name for word, name in DEMAND.aliases.items() if name != "reserve_mw"},
)


def is_demand_table(sheet: Sheet) -> bool:
    return "load_mw" in header_columns(sheet, DEMAND)


def read_demand(table: Table, case: pb.Case, origins: Origins) -> None:
    """Without a column of periods, the rows are the periods."""
    covered = {r: [t] for t, r in enumerate(table.rows, 1)}
    if "period" in table.columns:
        covered = {r: list(p) for r in table.rows if (p := table.periods(r)) is not None}
    if table.usable and all(table.cell(r, "load_mw") is None for r in table.rows):
        table.faults.append(Fault(table.sheet.place, "has a header but no demand"))
    case.periods = case.periods or max((max(p) for p in covered.values() if p), default=1)
    for name in SERIES:
        whole = len(covered) == len(table.rows)
        for t, (mw, r) in enumerate(read_series(table, covered, name, case.periods, whole=whole)):
            getattr(case, name).append(mw)
            origins[f"{name}[{t}]"] = table, r, name


def read_demand_file(path: Path, options: ReadOptions) -> list[float] | str:
    """The MW of a table or of a bare column; a bare row, or percentages, stay text."""
    name, data = str(path), files.read_bytes(path, oversize.check_text)
    if workbooks.is_workbook(data, name):
        found = list(filter(is_demand_table, workbooks.read_workbook(data, name).values()))
        if len(found) != 1:
            raise InvalidInputError.at(name, "needs just one sheet with a column load_mw")
        [sheet] = found
    else:
        sheet = Sheet(name, text := files.decode(data, name, options.get("encoding")))
        lines = [cell for line in text.splitlines() if (cell := line.strip(' \t,;"'))]
        if not is_demand_table(sheet) and lines:
            if len(lines) == 1:
                return lines[0]
            if all(line.endswith("%") for line in lines):
                return " ".join(lines).replace(",", ".")
            if 2 * sum(map(bool, map(numerals.readings, lines))) > len(lines):
                return _bare_column(lines, name, options.get("decimal"))
    case, table = pb.Case(), Table(sheet, _LOAD_ALONE, options.get("decimal"), [])
    read_demand(table, case, Origins())
    if table.faults:
        raise InvalidInputError(table.faults)
    return list(case.load_mw)


def _bare_column(lines: list[str], name: str, decimal: str | None) -> list[float]:
    # 1,410 and 2,435 are as likely an hour and its demand.
    if decimal is None and all(line.startswith(f"{t},") for t, line in enumerate(lines, 1)):
        raise InvalidInputError.at(name, "needs a header, such as period,load_mw")
    try:
        return [numerals.parse(line, decimal or numerals.only_mark(lines)) for line in lines]
    except ValueError as error:
        raise InvalidInputError.at(name, str(error)) from None
