"""Reads a schedule that any tool wrote, so that it can be audited."""

from pathlib import Path
from typing import Unpack

from gridclear.market.audit import schedule_mw
from gridclear.market.case import Case
from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats import files, sheets, workbooks
from gridclear.market.formats.cases import is_json, read_data
from gridclear.market.formats.draft import ReadOptions
from gridclear.market.formats.header import find_header
from gridclear.market.formats.headings import Schema
from gridclear.market.formats.layout import ORDER_ALIASES
from gridclear.market.formats.messages import in_file, load_json, parse_message
from gridclear.market.formats.table import Table
from gridclear.v1.result_pb2 import Result

TOTALS = ("welfare", "benefit", "cost", "emission")
_SCHEDULE = Schema(("unit", "period"), ("mw",), ("unit", "mw"), ORDER_ALIASES, open=True)
_SUMMARY = Schema((), TOTALS, (), open=True)


def read_schedule(
    path: str | Path, case: Case, **options: Unpack[ReadOptions]
) -> tuple[Result, dict[str, float]]:
    """The schedules in a result's JSON or a table of unit, period and mw; and any totals stated."""
    name, decimal, data = str(path), options.get("decimal"), read_data(Path(path))
    if workbooks.is_workbook(data, name):
        book = workbooks.read_workbook(data, name)
        fitting = [title for title, sheet in book.items() if find_header(sheet, _SCHEDULE)[0] > 1]
        if "schedule" not in book and len(fitting) != 1:
            raise InvalidInputError.at(name, "needs a sheet 'schedule' with unit, period and mw")
        result = _from_table(book.get("schedule") or book[fitting[0]], case, decimal)
        totals = {}
        if "summary" in book:
            summary = Table(book["summary"], _SUMMARY, decimal, [])
            totals = {n: summary.number(r, n) for r in summary.rows[:1] for n in summary.columns}
        return result, {total: value for total, value in totals.items() if value is not None}
    text = files.decode(data, name, options.get("encoding"))
    if not is_json(text, Path(path)):
        return _from_table(sheets.Sheet(name, text), case, decimal), {}
    document = load_json(text, name)
    if isinstance(document, dict):
        # Another tool may mean something else by any other field.
        wanted = ("generators", "customers", *TOTALS)
        document = {key: document[key] for key in wanted if document.get(key) is not None}
    result = parse_message(document, Result(), name=name, ignore_unknown=True)
    try:
        schedule_mw(case, result)
    except InvalidInputError as error:
        raise InvalidInputError(in_file(name, fault) for fault in error.faults) from None
    return result, {total: getattr(result, total) for total in TOTALS if total in document}


def _from_table(sheet: sheets.Sheet, case: Case, decimal: str | None) -> Result:
    faults: list[Fault] = []
    table = Table(sheet, _SCHEDULE, decimal, faults)
    if not table.usable:
        raise InvalidInputError(faults)
    power: dict[str, dict[int, float]] = {unit: {} for unit in case.units.ids}
    horizon = range(1, case.periods + 1)
    for r in table.rows:
        unit, periods = table.text(r, "unit"), table.periods(r)
        mw = table.needed(r, "mw")
        if unit is None or periods is None:
            continue
        if unit not in power:
            table.fault(r, "unit", f"the case has no unit {unit!r}")
            continue
        for period in periods or horizon:
            if period not in horizon or period in power[unit]:
                problem = "is given twice" if period in horizon else "is not in the case"
                table.fault(r, "period", f"period {period} of {unit!r} {problem}")
                break
            power[unit][period] = mw
    result = Result()
    for i, (unit, series) in enumerate(power.items()):
        if len(series) < case.periods:
            period = next(t for t in horizon if t not in series)
            faults.append(Fault(sheet.place, f"has no row for {unit!r} in period {period}"))
        else:
            side = result.generators if i < case.units.generators else result.customers
            side.add(id=unit, mw=[series[t] for t in horizon])
    if faults:
        raise InvalidInputError(faults)
    return result
