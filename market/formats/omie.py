"""OMIE's aggregate supply and demand curves (INT_CURVA_ACUM_UO and curva_pbc files)."""

import re

from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats.draft import Draft, ReadOptions, warn
from gridclear.market.formats.headings import Schema
from gridclear.market.formats.orders import OrderBook, Origins, Step
from gridclear.market.formats.sheets import Sheet
from gridclear.market.formats.table import Table, find_header
from gridclear.v1 import case_pb2 as pb

_SCHEMA = Schema(
    texts=("period", "fecha", "pais", "unidad", "tipo_oferta", "ofertada_o_casada_c"),
    numbers=("energia_compra_venta", "potencia_compra_venta", "precio_compra_venta"),
    required=("period", "tipo_oferta", "precio_compra_venta", "ofertada_o_casada_c"),
    aliases={"hora": "period", "periodo": "period"},
    open=True,
)
_MOST_HOURS = 25  # the day on which the clocks go back


def is_omie(sheet: Sheet) -> bool:
    return find_header(sheet, _SCHEMA)[0] >= 4


def _period(table: Table, r: int) -> tuple[int, bool] | None:
    """The period's number, and whether its label shows it to be a quarter of an hour."""
    if label := re.fullmatch(r"H([1-9]\d?)Q([1-4])", str(table.cell(r, "period")).strip(), re.I):
        return 4 * (int(label[1]) - 1) + int(label[2]), True
    periods = table.periods(r)
    if periods is not None and len(periods) != 1:
        table.fault(r, "period", "must be one period")
    return (periods[0], False) if periods else None


def _chosen_rows(table: Table, options: ReadOptions) -> tuple[list[int], str]:
    """The rows of one set of curves. Raises if the file leaves the set or the price unit open."""
    place, sets = table.sheet.place, {"o": "offered", "c": "matched"}
    curves = {r: table.choice(r, "ofertada_o_casada_c", sets) for r in table.rows}
    present = sorted(set(filter(None, curves.values())))
    curve = options.get("curve") or (present[0] if len(present) == 1 else None)
    problems = []
    if curve is None and present:
        problems.append(
            "holds both the offered and the matched curves, which are two separate markets; "
            "choose with --curve offered or --curve matched"
        )
    elif curve not in present:
        problems.append(f"holds no {curve} curves" if curve else "holds no curves")
    # The layout with power came long after the move to EUR/MWh; the older one has had both.
    if not options.get("price_unit") and "potencia_compra_venta" not in table.columns:
        problems.append(
            "does not say what unit its prices are in; give --price-unit cent/kwh "
            "(as in 2009, when they end at 18.03) or --price-unit eur/mwh"
        )
    if problems or curve is None:
        raise InvalidInputError([*(Fault(place, problem) for problem in problems), *table.faults])
    return [r for r in table.rows if curves[r] == curve], curve


def omie_draft(sheet: Sheet, options: ReadOptions) -> Draft:
    faults: list[Fault] = []
    table = Table(sheet, _SCHEMA, options.get("decimal"), faults)
    size = next((name for name in _SCHEMA.numbers[:2] if name in table.columns), None)
    if size is None:
        faults.append(Fault(sheet.place, "the column 'Energía Compra/Venta' is missing"))
    if size is None or not table.usable:
        raise InvalidInputError(faults)
    rows, curve = _chosen_rows(table, options)
    periods = {r: label for r in rows if (label := _period(table, r))}
    case, book, origins = pb.Case(), OrderBook(table), Origins()
    if any(quarter or number > _MOST_HOURS for number, quarter in periods.values()):
        case.period_minutes = 15
    hours = (case.period_minutes or options.get("period_minutes") or 60) / 60
    in_cents = options.get("price_unit") == "cent/kwh"
    days: dict[str, int] = {}
    zones: dict[int, set[str]] = {}
    for r, (period, _) in periods.items():
        side = table.choice(r, "tipo_oferta", {"v": "sell", "c": "buy"})
        mw = table.needed(r, size)
        price = table.needed(r, "precio_compra_venta")
        days.setdefault(str(table.cell(r, "fecha") or "").strip(), r)
        zones.setdefault(period, set()).add(table.text(r, "pais", required=False) or "")
        if side:
            unit = table.text(r, "unidad", required=False)
            block = {
                "mw": mw / hours if size == "energia_compra_venta" else mw,
                "price": round(price * 10, 9) if in_cents else price,
            }
            book.add(
                unit or ("supply" if side == "sell" else "demand"), side, [period], Step(r, block)
            )
    for r in list(days.values())[1:2]:
        table.fault(r, "fecha", "starts a second day; a case holds one")
    for period, named in zones.items():
        if "MI" in named and len(named) > 1:
            problem = f"period {period} has curves for Iberia (MI) and for its zones; keep one kind"
            faults.append(Fault(sheet.place, problem))
    if any(len(named) > 1 for named in zones.values()):
        warn(sheet.place, "Spain and Portugal are cleared as one zone, without their border limit")
    book.fill(case, origins)
    case.periods = book.last_period
    case.name = f"OMIE {next(iter(days), '').removesuffix(' 00:00:00')} {curve}"
    case.description = f"The {curve} aggregate curves, in EUR/MWh. Source: OMIE."
    return Draft(case, faults, lambda fault: origins.locate(fault, sheet.place))
