"""Reads and lays out the tables of reserve products, their offers and their requirements."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

from gridclear.market.formats.case_tables.reading import Reading
from gridclear.market.formats.case_tables.schemas import RESERVE_PRODUCT, RESERVE_SCHEMAS
from gridclear.market.formats.case_tables.series import agreed, fill_series
from gridclear.market.formats.sheets.cells import period_cell, series_rows, stated
from gridclear.market.formats.sheets.sheet import Rows, Sheet
from gridclear.market.formats.sheets.table import Table
from gridclear.v1 import case_pb2 as pb

# A cell lists ids like a line of CSV with this delimiter, so an id that has one goes in quotes.
_DELIMITER = ";"


class ReserveTables:
    """Making it reads the products and the offers. The requirements need the horizon."""

    def __init__(self, picked: Mapping[str, Sheet], reading: Reading) -> None:
        self._reading = reading
        self._tables = {
            name: reading.table(picked[name], schema)
            for name, schema in RESERVE_SCHEMAS.items()
            if name in picked
        }
        if table := self._tables.get("reserve_products"):
            _read_products(table, reading)
        if table := self._tables.get("reserve_offers"):
            _read_offers(table, reading)
        self._requirements: dict[str, dict[int, Sequence[int] | None]] = {}
        if table := self._tables.get("reserve_requirements"):
            for r in table.rows:
                if (name := table.text(r, "id")) is not None:
                    dated = table.cell(r, "period") is not None
                    self._requirements.setdefault(name, {})[r] = table.periods(r) if dated else ()

    @property
    def last_period(self) -> int:
        """That a requirement names."""
        by_row = (periods for rows in self._requirements.values() for periods in rows.values())
        return max((max(periods) for periods in by_row if periods), default=1)

    def fill(self) -> None:
        """The case must have its periods."""
        case = self._reading.case
        for name, rows in self._requirements.items():
            table = self._tables["reserve_requirements"]
            products, buses = (
                _ids_in(agreed(table, {r: table.text(r, c, required=False) for r in rows}, c))
                for c in ("products", "buses")
            )
            path = f"reserve_requirements[{len(case.reserve_requirements)}]"
            own = case.reserve_requirements.add(id=name, products=products, buses=buses)
            fill_series(table, rows, own, ["mw"], path, case.periods, self._reading.origins)
        if "shortage_blocks" in self._tables:
            _read_shortage_blocks(self._tables["shortage_blocks"], self._reading)


def _ids_in(cell: str | None) -> list[str]:
    rows = csv.reader(
        io.StringIO(cell or "", newline=""), delimiter=_DELIMITER, skipinitialspace=True
    )
    return [name.strip() for row in rows for name in row if name.strip()]


def _ids_cell(ids: Sequence[str]) -> str | None:
    text = io.StringIO()
    csv.writer(text, delimiter=_DELIMITER).writerow(ids)
    return text.getvalue().removesuffix("\r\n") or None


def _read_products(table: Table, reading: Reading) -> None:
    products = reading.case.reserve_products
    for r in table.rows:
        reading.origins[f"reserve_products[{len(products)}]"] = table, r, ""
        products.add(
            id=table.text(r, "id"),
            down=table.flag(r, "down"),
            offline=table.flag(r, "offline"),
            response_minutes=table.number(r, "response_minutes"),
            sustain_minutes=table.number(r, "sustain_minutes"),
        )


def _add_blocks(
    table: Table, rows: Sequence[int], blocks: Any, path: str, reading: Reading
) -> None:
    """The rows may come in any order."""
    for price, r in sorted((table.needed(r, "price"), r) for r in rows):
        reading.origins[f"{path}[{len(blocks)}]"] = table, r, ""
        blocks.add(mw=table.needed(r, "mw"), price=price)


def _read_offers(table: Table, reading: Reading) -> None:
    """The rows of one unit and product with the same periods are the blocks of one offer."""
    groups: dict[tuple[str, str, tuple[int, ...]], list[int]] = {}
    for r in table.rows:
        unit, product, periods = table.text(r, "unit"), table.text(r, "product"), table.periods(r)
        if unit and product and periods is not None:
            groups.setdefault((unit, product, tuple(periods)), []).append(r)
    offers = reading.case.reserve_offers
    for (unit, product, periods), rows in groups.items():
        path = f"reserve_offers[{len(offers)}]"
        reading.origins[path] = table, rows[0], ""
        offer = offers.add(unit=unit, product=product, periods=periods)
        _add_blocks(table, rows, offer.blocks, f"{path}.blocks", reading)


def _read_shortage_blocks(table: Table, reading: Reading) -> None:
    requirements = reading.case.reserve_requirements
    rows: dict[str, list[int]] = {requirement.id: [] for requirement in requirements}
    for r in table.rows:
        if (name := table.text(r, "requirement")) in rows:
            rows[name].append(r)
        elif name is not None:
            table.fault(r, "requirement", table.unknown("reserve requirement", name, rows))
    for k, own in enumerate(requirements):
        path = f"reserve_requirements[{k}].shortage_blocks"
        _add_blocks(table, rows[own.id], own.shortage_blocks, path, reading)


def reserve_tables(case: pb.Case) -> dict[str, Rows]:
    offers = (
        (offer.unit, offer.product, period_cell(offer.periods), block.mw, block.price)
        for offer in case.reserve_offers
        for block in offer.blocks
    )
    requirements = (
        (own.id, _ids_cell(own.products), _ids_cell(own.buses), *row)
        for own in case.reserve_requirements
        for row in series_rows(own, ["mw"], case.periods) or [("all", None)]
    )
    blocks = (
        (own.id, block.mw, block.price)
        for own in case.reserve_requirements
        for block in own.shortage_blocks
    )
    products = (stated(product, RESERVE_PRODUCT) for product in case.reserve_products)
    return {
        "reserve_products": [RESERVE_PRODUCT, *products],
        "reserve_offers": [("unit", "product", "period", "mw", "price"), *offers],
        "reserve_requirements": [("id", "products", "buses", "period", "mw"), *requirements],
        "shortage_blocks": [("requirement", "mw", "price"), *blocks],
    }
