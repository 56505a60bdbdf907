"""The table that dispatch papers print, one unit a row, as generators and their offers."""

import re
from collections.abc import Iterable
from typing import Any

from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats.draft import Draft, ReadOptions, warn
from gridclear.market.formats.header import first_column, header_columns
from gridclear.market.formats.headings import key
from gridclear.market.formats.layout import MOTION
from gridclear.market.formats.orders import Origins
from gridclear.market.formats.sheets import Sheet
from gridclear.market.formats.table import TOTAL_WORDS, Table
from gridclear.market.formats.unit_headings import GREEK, LETTERS, TERMS, UNIT_TABLE
from gridclear.market.formats.unit_starts import STARTS, read_starts
from gridclear.market.formats.unit_terms import POLYNOMIAL, term_columns
from gridclear.market.formats.vocabulary import ORDER_BOOK
from gridclear.v1 import case_pb2 as pb

_NONE = ("-", "--", "\u2013", "\u2014")  # what papers print where a unit has no such value
_COSTS = {*LETTERS, *GREEK, *TERMS}
_INITIAL = ("initial_status", "initial_mw")
_ZONE = re.compile(r"[\[(]? *(\d+(?:\.\d+)?)(?: *[-\u2013,] *| +)(\d+(?:\.\d+)?) *[])]?[ ,;]*")


def is_unit_table(sheet: Sheet) -> bool:
    columns = header_columns(sheet, UNIT_TABLE)
    costs = columns & _COSTS
    fits = len(costs) >= 3 or bool(costs and "pmax" in columns)
    return fits and "side" not in header_columns(sheet, ORDER_BOOK)


def refuse_sideways(sheet: Sheet) -> None:
    """Some papers print a column for each unit."""
    rows = UNIT_TABLE.columns(first_column(sheet)).keys()
    if "pmax" in rows and rows & _COSTS and len(header_columns(sheet, ORDER_BOOK)) < 3:
        problem = "has a column for each unit; transpose it, so that each unit is a row"
        raise InvalidInputError.at(sheet.place, problem)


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
    if key(unit.id) in TOTAL_WORDS:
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
        value = table.needed(r, column) if field in POLYNOMIAL else _optional(table, r, column)
        setattr(curve, field, value or 0.0)
        origins[f"offers[{k}].curves[0].{field}"] = table, r, column
    if bool(curve.valve_amplitude) and _optional(table, r, columns["valve_frequency"]) is None:
        table.fault(r, columns["valve_frequency"], "is needed with the valve term's height")


def _group(table: Table, r: int, columns: Iterable[str]) -> dict[str, float]:
    """The numbers of columns that belong together. All may be empty; one gap is a slip."""
    present = [column for column in columns if column in table.columns]
    gaps = [column for column in present if table.cell(r, column) is None]
    given = {name: value for name in present if (value := _optional(table, r, name)) is not None}
    for column in gaps if given else ():
        table.fault(r, column, "is empty; write a number, or - for none")
    return given


def _read_emission(table: Table, r: int, columns: dict[str, str], unit: pb.Generator) -> None:
    given = _group(table, r, columns.values())
    for field, column in columns.items():
        if column in given:
            setattr(unit.emission, field, given[column])


def _warn_if_swapped(table: Table, flag: str, columns: dict[str, str], terms: list[Any]) -> None:
    """The wrong letter gives a valid case, whose costs are a million times too high."""
    filled = [t for t in terms if t.quadratic and t.constant]
    lettered = columns.get("quadratic") in (*LETTERS, *GREEK)
    if lettered and filled and all(abs(t.quadratic) > 1 > abs(t.constant) for t in filled):
        squared, constant = (table.heading(columns[term]) for term in ("quadratic", "constant"))
        warn(flag, f"{squared!r} multiplies P^2, but is far above {constant!r}; are they swapped?")


def read_unit_table(sheet: Sheet, options: ReadOptions, draft: Draft, origins: Origins) -> None:
    """Adds the units to the draft. Raises `InvalidInputError` if the columns make no sense."""
    case, faults = draft.message, draft.faults
    table = Table(sheet, UNIT_TABLE, options.get("decimal"), faults)
    if not table.usable:
        raise InvalidInputError(faults)
    costs, emissions = term_columns(table, options)
    if "ramp" in table.columns and table.columns.keys() & MOTION[:2]:
        faults.append(Fault(sheet.place, "give one ramp for both ways, or one up and one down"))
    if not table.rows:
        faults.append(Fault(sheet.place, "has a header but no units"))
    if "valve_amplitude" in costs and "valve_frequency" not in costs:
        raise InvalidInputError(faults)
    period_hours = (case.period_minutes or options.get("period_minutes") or 60) / 60
    for k, r in enumerate(table.rows):
        _read_unit(table, r, costs, case, origins)
        _read_emission(table, r, emissions, case.generators[k])
        columns = {f"generators[{k}].emission.{field}": name for field, name in emissions.items()}
        if starts := _group(table, r, STARTS):
            columns |= read_starts(table, r, starts, case, period_hours)
        origins.update({path: (table, r, name) for path, name in columns.items()})
    if not faults:
        if table.columns.keys() & STARTS and not table.columns.keys() & _INITIAL:
            warn(sheet.place, "has no initial status, so units that may stop begin off and cold")
        _warn_if_swapped(table, "--quadratic", costs, [o.curves[0] for o in case.offers])
        rates = [unit.emission for unit in case.generators]
        _warn_if_swapped(table, "--emission-quadratic", emissions, rates)
