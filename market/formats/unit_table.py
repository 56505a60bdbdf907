"""The table that dispatch papers print, one unit a row, as generators and their offers."""

import re
import unicodedata

from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats.draft import Draft, ReadOptions
from gridclear.market.formats.header import first_column, header_columns
from gridclear.market.formats.headings import WITH_UNIT, key
from gridclear.market.formats.layout import MOTION
from gridclear.market.formats.orders import Origins
from gridclear.market.formats.sheets import Sheet
from gridclear.market.formats.table import Table
from gridclear.market.formats.unit_headings import LETTERS, TERMS, UNIT_TABLE
from gridclear.market.formats.vocabulary import ORDER_BOOK
from gridclear.v1 import case_pb2 as pb

_NONE = ("-", "--", "\u2013", "\u2014")  # what papers print where a unit has no such value
_POLYNOMIAL = ("quadratic", "linear", "constant")
_ZONE = re.compile(r"[\[(]? *(\d+(?:\.\d+)?)(?: *[-\u2013,] *| +)(\d+(?:\.\d+)?) *[])]?[ ,;]*")


def is_unit_table(sheet: Sheet) -> bool:
    columns = header_columns(sheet, UNIT_TABLE)
    costs = columns & {*LETTERS, *TERMS}
    fits = len(costs) >= 3 or bool(costs and "pmax" in columns)
    return fits and "side" not in header_columns(sheet, ORDER_BOOK)


def refuse_sideways(sheet: Sheet) -> None:
    """Some papers print a column for each unit."""
    rows = UNIT_TABLE.columns(first_column(sheet)).keys()
    if "pmax" in rows and rows & {*LETTERS, *TERMS} and len(header_columns(sheet, ORDER_BOOK)) < 3:
        problem = "has a column for each unit; transpose it, so that each unit is a row"
        raise InvalidInputError.at(sheet.place, problem)


def _check_quadratic(table: Table, quadratic: str | None) -> None:
    if quadratic is None:
        problem = (
            "papers disagree on whether a or c is the quadratic term; give --quadratic a "
            "for a*P^2 + b*P + c, or --quadratic c for a + b*P + c*P^2"
        )
        table.faults.append(Fault(table.sheet.place, problem))
        return
    if quadratic not in table.columns:
        table.faults.append(Fault("--quadratic", f"{table.sheet.place} has no column {quadratic}"))
    other = "c" if quadratic == "a" else "a"
    stated = WITH_UNIT.fullmatch(unicodedata.normalize("NFKC", table.heading(other)))
    if stated and re.search(r"MWh?\W*2", stated[2], re.IGNORECASE):
        problem = f"the heading {table.heading(other)!r} says that {other} is the quadratic term"
        table.faults.append(Fault("--quadratic", problem))


def _columns_of_terms(table: Table, quadratic: str | None) -> dict[str, str]:
    """The column of each field of a curve."""
    present = table.columns.keys()
    if present & {"a", "c"}:
        _check_quadratic(table, quadratic)
    squared, constant = "ca" if quadratic == "c" else "ac"
    height, frequency = "de" if "d" in present and "f" not in present else "ef"
    meanings = {squared: "quadratic", "b": "linear", constant: "constant"}
    meanings |= {height: "valve_amplitude", frequency: "valve_frequency"}
    meanings |= {name: name for name in TERMS} | {"marginal_cost": "linear"}
    columns: dict[str, str] = {}
    problems = []
    for column, field in meanings.items():
        if column in present and (first := columns.setdefault(field, column)) != column:
            problems.append(f"{table.heading(first)!r} and {table.heading(column)!r} are one term")
    if "linear" not in columns:
        problems.append("the column 'b' or 'marginal_cost' is missing")
    if ("valve_amplitude" in columns) != ("valve_frequency" in columns) or {"d", "f"} <= present:
        problems.append("a valve term needs two columns: e and f, or d and e")
    if "ramp" in present and present & set(MOTION[:2]):
        problems.append("give one ramp for both ways, or one up and one down")
    table.faults += [Fault(table.sheet.place, problem) for problem in problems]
    return columns


def _optional(table: Table, r: int, column: str) -> float | None:
    return None if str(table.cell(r, column)).strip() in _NONE else table.number(r, column)


def _read_zones(table: Table, r: int, unit: pb.Generator) -> None:
    text = table.text(r, "zones", required=False) or ""
    if text not in _NONE and _ZONE.sub("", text):
        table.fault(r, "zones", f"must be ranges of MW such as [90 110] [140 160], not {text!r}")
        return
    for low, high in _ZONE.findall(text):
        unit.prohibited_zones.add(from_mw=float(low), to_mw=float(high))


def _read_unit(
    table: Table, r: int, columns: dict[str, str], case: pb.Case, origins: Origins
) -> None:
    k = len(case.generators)
    unit = case.generators.add(id=table.text(r, "unit", required="unit" in table.columns))
    unit.id = unit.id or f"G{k + 1}"
    if key(unit.id) in ("total", "totals", "sum"):
        table.fault(r, "unit", "looks like a row of totals; delete it, or rename the unit")
    origins[f"generators[{k}]"] = origins[f"offers[{k}]"] = table, r, ""
    for field in MOTION:
        column = "ramp" if field.startswith("ramp") and "ramp" in table.columns else field
        if (value := _optional(table, r, column)) is not None:
            setattr(unit, field, value)
            origins[f"generators[{k}].{field}"] = table, r, column
    _read_zones(table, r, unit)
    offer = case.offers.add(generator=unit.id, max_mw=table.needed(r, "pmax"))
    offer.min_mw = table.needed(r, "pmin") if "pmin" in table.columns else 0.0
    for field, column in (("min_mw", "pmin"), ("max_mw", "pmax")):
        origins[f"offers[{k}].{field}"] = table, r, column
    curve = offer.curves.add()
    for field, column in columns.items():
        value = table.needed(r, column) if field in _POLYNOMIAL else _optional(table, r, column)
        setattr(curve, field, value or 0.0)
        origins[f"offers[{k}].curves[0].{field}"] = table, r, column
    if bool(curve.valve_amplitude) and _optional(table, r, columns["valve_frequency"]) is None:
        table.fault(r, columns["valve_frequency"], "is needed with the valve term's height")


def unit_table_draft(sheet: Sheet, options: ReadOptions) -> Draft:
    faults: list[Fault] = []
    table = Table(sheet, UNIT_TABLE, options.get("decimal"), faults)
    columns = _columns_of_terms(table, options.get("quadratic")) if table.usable else {}
    if table.usable and not table.rows:
        faults.append(Fault(sheet.place, "has a header but no units"))
    if not table.usable or ("valve_amplitude" in columns and "valve_frequency" not in columns):
        raise InvalidInputError(faults)
    case, origins = pb.Case(periods=1), Origins()
    for r in table.rows:
        _read_unit(table, r, columns, case, origins)
    return Draft(case, faults, lambda fault: origins.locate(fault, sheet.place), needs_load=True)
