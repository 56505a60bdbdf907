"""Reads a schedule that any tool wrote, so that it can be audited."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Unpack

from gridclear.market.audit.dispatch import award_ids, read_dispatch
from gridclear.market.case import Case
from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats.case_tables.schemas import ORDER_ALIASES
from gridclear.market.formats.draft import ReadOptions, warn
from gridclear.market.formats.io import files
from gridclear.market.formats.io.messages import in_file, load_json, parse_message
from gridclear.market.formats.sheets import workbooks
from gridclear.market.formats.sheets.header_row import find_header
from gridclear.market.formats.sheets.schema import Schema
from gridclear.market.formats.sheets.sheet import Sheet
from gridclear.market.formats.sheets.table import Table
from gridclear.market.formats.sheets.vocabulary import key
from gridclear.market.formats.sources import is_json, read_data
from gridclear.v1.result_pb2 import Result

TOTALS = ("welfare", "benefit", "cost", "emission")
_SCHEDULE = Schema(
    ("unit", "period", "side", "on", "product"), ("mw",), ("unit", "mw"), ORDER_ALIASES, open=True
)
_IMBALANCES = ("unserved_mw", "surplus_mw")
_NETWORK_SHEETS = {
    "links": Schema(("link", "period"), ("mw",), ("link", "mw"), open=True),
    "buses": Schema(("bus", "period"), _IMBALANCES, ("bus",), open=True),
}
_AWARDS = "reserve_awards"
_AWARD_SHEET = Schema(
    ("unit", "product", "period"), ("mw",), ("unit", "product", "mw"), ORDER_ALIASES, open=True
)
_SUMMARY = Schema((), TOTALS, (), open=True)


def read_schedule(
    path: str | Path, case: Case, **options: Unpack[ReadOptions]
) -> tuple[Result, dict[str, float]]:
    """The schedules in a result's JSON or a table of unit, period and mw; and any totals stated."""
    name = str(path)
    decimal = options.get("decimal")
    data = read_data(Path(path))
    if workbooks.is_workbook(data, name):
        book = workbooks.read_workbook(data, name)
        grid = {
            title: book.pop(title) for title in _NETWORK_SHEETS if case.network and title in book
        }
        awards = book.pop(_AWARDS, None) if case.reserves.product_ids else None
        fitting = [title for title, sheet in book.items() if find_header(sheet, _SCHEDULE)[0] > 1]
        if "schedule" not in book and len(fitting) != 1:
            raise InvalidInputError.at(name, "needs a sheet 'schedule' with unit, period and mw")
        result = _from_table(book.get("schedule") or book[fitting[0]], grid, awards, case, decimal)
        totals = {}
        if "summary" in book:
            summary = Table(book["summary"], _SUMMARY, decimal, [])
            totals = {n: summary.number(r, n) for r in summary.rows[:1] for n in summary.columns}
            for fault in summary.faults[:1]:
                warn(fault.path, f"{fault.message}; a total that cannot be read is not compared")
        return result, {total: value for total, value in totals.items() if value is not None}
    text = files.decode(data, name, options.get("encoding"))
    if not is_json(text, Path(path)):
        return _from_table(Sheet(name, text), {}, None, case, decimal), {}
    document = load_json(text, name)
    if isinstance(document, dict):
        # Another tool may mean something else by any other field.
        wanted = ["generators", "customers", *TOTALS]
        wanted += ["storages"] * bool(case.stores.ids) + ["links", "buses"] * bool(case.network)
        wanted += [_AWARDS] * bool(case.reserves.product_ids)
        document = {key: document[key] for key in wanted if document.get(key) is not None}
    result = parse_message(document, Result(), name=name, ignore_unknown=True)
    try:
        read_dispatch(case, result)
    except InvalidInputError as error:
        raise InvalidInputError(in_file(name, fault) for fault in error.faults) from None
    return result, {total: getattr(result, total) for total in TOTALS if total in document}


class _Series:
    """One value a period for each of some ids, gathered from rows."""

    def __init__(self, kind: str, ids: Iterable[str], periods: int) -> None:
        self._kind = kind
        self._horizon = range(1, periods + 1)
        self.values: dict[str, dict[int, float]] = {name: {} for name in ids}

    def read(self, table: Table, r: int, id_column: str, value: float) -> None:
        name = table.text(r, id_column)
        periods = table.periods(r)
        if name is None or periods is None:
            return
        if name not in self.values:
            problem = table.unknown(self._kind, name, self.values)
            table.fault(r, id_column, problem.replace("there is no", "the case has no", 1))
            return
        for period in periods or self._horizon:
            if period not in self._horizon or period in self.values[name]:
                problem = "is given twice" if period in self._horizon else "is not in the case"
                table.fault(r, "period", f"period {period} of {name!r} {problem}")
                break
            self.values[name][period] = value

    def gaps(self, place: str, names: Iterable[str], what: str = "row") -> list[Fault]:
        missing = {n: [t for t in self._horizon if t not in self.values[n]] for n in names}
        return [
            Fault(place, f"has no {what} for {n!r} in period {t[0]}")
            for n, t in missing.items()
            if t
        ]

    def of(self, name: str) -> list[float]:
        """Empty if no row gave any."""
        given = self.values[name]
        return [given.get(t, 0.0) for t in self._horizon] if given else []


class _Awards:
    """The awards of reserve products, gathered from rows. One without a row is 0."""

    def __init__(self, case: Case) -> None:
        self._pairs = award_ids(case)
        self._by_product = {
            name: _Series(
                f"offer of {name!r} from", (u for u, p in self._pairs if p == name), case.periods
            )
            for name in case.reserves.product_ids
        }

    def read(self, table: Table, r: int) -> None:
        if (product := table.text(r, "product")) in self._by_product:
            self._by_product[product].read(table, r, "unit", table.needed(r, "mw"))
        elif product is not None:
            table.fault(r, "product", table.unknown("reserve product", product, self._by_product))

    def add_to(self, result: Result, place: str) -> None:
        for unit, product in self._pairs:
            result.reserve_awards.add(
                unit=unit, product=product, mw=self._by_product[product].of(unit)
            )
        if self._pairs and not any(award.mw for award in result.reserve_awards):
            warn(place, "has no reserve awards, so the audit takes them as 0")


def _from_table(
    sheet: Sheet,
    grid: Mapping[str, Sheet],
    award_sheet: Sheet | None,
    case: Case,
    decimal: str | None,
) -> Result:
    """A workbook has sheets of links, buses and awards. A lone table marks such rows by `side`."""
    faults: list[Fault] = []
    table = Table(sheet, _SCHEDULE, decimal, faults)
    network = case.network
    if not table.usable:
        raise InvalidInputError(faults)
    ids = case.units.ids + case.stores.ids
    bus_ids = network.bus_ids if network else ()
    power = _Series("unit", ids, case.periods)
    on = _Series("unit", ids, case.periods)
    links = _Series("link", network.link_ids if network else (), case.periods)
    imbalances = {name: _Series("bus", bus_ids, case.periods) for name in _IMBALANCES}
    by_side = {
        "link": links,
        "unserved": imbalances["unserved_mw"],
        "surplus": imbalances["surplus_mw"],
    }
    decided = {ids[i] for i in case.commitment.decided.nonzero()[0]}
    awards = _Awards(case)
    for r in table.rows:
        name = str(table.text(r, "unit", required=False))
        side = key(table.cell(r, "side"))
        if side == "reserve" and case.reserves.product_ids:
            awards.read(table, r)
            continue
        usual = links if name in links.values and name not in power.values else power
        (by_side.get(side, usual) if network else usual).read(
            table, r, "unit", table.needed(r, "mw")
        )
        if name in decided and table.cell(r, "on") is not None and r not in table.spoilt:
            on.read(table, r, "unit", table.flag(r, "on"))
    for title, other in grid.items():
        table = Table(other, _NETWORK_SHEETS[title], decimal, faults)
        for r in table.rows:
            if title == "links":
                links.read(table, r, "link", table.needed(r, "mw"))
            for name, series in imbalances.items():
                if mw := table.number(r, name):
                    series.read(table, r, "bus", mw)
    if award_sheet:
        table = Table(award_sheet, _AWARD_SHEET, decimal, faults)
        for r in table.rows:
            awards.read(table, r)
    faults += power.gaps(sheet.place, ids) + links.gaps(sheet.place, links.values)
    faults += on.gaps(sheet.place, filter(on.of, ids), "value of on")
    if faults:
        raise InvalidInputError(dict.fromkeys(faults))
    result = Result()
    sellers = case.units.generators
    for name in ids[:sellers]:
        result.generators.add(id=name, mw=power.of(name), on=map(bool, on.of(name)))
    for name in case.units.ids[sellers:]:
        result.customers.add(id=name, mw=power.of(name))
    for name in case.stores.ids:
        result.storages.add(id=name, mw=power.of(name))
    for name in links.values:
        result.links.add(id=name, mw=links.of(name))
    for name in bus_ids:
        unserved_mw, surplus_mw = (series.of(name) for series in imbalances.values())
        result.buses.add(id=name, unserved_mw=unserved_mw, surplus_mw=surplus_mw)
    awards.add_to(result, sheet.place)
    return result
