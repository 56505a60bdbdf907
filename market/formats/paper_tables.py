"""A case as a paper gives it: a table of units, perhaps beside its demand and its B matrix."""

import re
from collections.abc import Mapping

from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats.demand_table import DEMAND, is_demand_table, read_demand
from gridclear.market.formats.draft import Draft, ReadOptions, warn
from gridclear.market.formats.header import header_columns
from gridclear.market.formats.headings import Schema, key
from gridclear.market.formats.layout import SCHEMAS, table_named
from gridclear.market.formats.loss_matrix import read_loss_matrix
from gridclear.market.formats.orders import Origins
from gridclear.market.formats.sheets import Sheet
from gridclear.market.formats.table import REMARKS, Table
from gridclear.market.formats.tabular import is_order_table, read_losses, read_market, read_zones
from gridclear.market.formats.unit_headings import UNIT_TABLE
from gridclear.market.formats.unit_table import is_unit_table, read_unit_table
from gridclear.v1 import case_pb2 as pb

_LOSS_TITLE = re.compile(r"(b|bij|b?loss(es)?)(matrix|coeff(icient)?s?)?")
_READ = ("units", "demand", "losses", "zones", "market")


def _role(title: str, sheet: Sheet) -> str | None:
    name = table_named(title)
    if _LOSS_TITLE.fullmatch(key(title)) and "pmax" not in header_columns(sheet, UNIT_TABLE):
        return "losses"
    if name in (None, "generators", "orders") and is_unit_table(sheet):
        return "units"
    if name is None and is_order_table(sheet):
        return "orders"
    if name == "periods" or key(title) in ("demand", "load"):
        return "demand"
    return name or ("demand" if is_demand_table(sheet) else None)


def paper_draft(found: Mapping[str, Sheet], whole: str, options: ReadOptions) -> Draft | None:
    """None unless there is a table of units, and none of orders."""
    if any(table_named(t) == "orders" and not is_unit_table(s) for t, s in found.items()):
        return None
    roles = {title: _role(title, sheet) for title, sheet in found.items()}
    if "units" not in roles.values() or "orders" in roles.values():
        return None
    origins = Origins()
    draft = Draft(pb.Case(), [], lambda fault: origins.locate(fault, whole))
    picked = _pick(found, roles, whole, draft.faults)
    case, decimal = draft.message, options.get("decimal")

    def table(role: str, schema: Schema | None = None) -> Table:
        return Table(picked[role], schema or SCHEMAS[role], decimal, draft.faults)

    if "market" in picked:
        read_market(table("market"), case, origins)
    read_unit_table(picked["units"], options, draft, origins)
    if "demand" in picked:
        read_demand(table("demand", DEMAND), case, origins)
    if "zones" in picked:
        read_zones(table("zones"), case, origins)
    if "losses" in picked:
        if {"generator", "b1"} <= header_columns(picked["losses"], SCHEMAS["losses"]):
            read_losses(table("losses"), case, origins)
        else:
            draft.faults += read_loss_matrix(picked["losses"], case, decimal)
    case.periods, draft.needs_load = case.periods or 1, "demand" not in picked
    return draft


def _pick(
    found: Mapping[str, Sheet], roles: Mapping[str, str | None], whole: str, faults: list[Fault]
) -> dict[str, Sheet]:
    picked: dict[str, Sheet] = {}
    for title, sheet in found.items():
        if (role := roles[title]) is None:
            if key(title) not in (*REMARKS, "readme"):
                warn(sheet.place, f"left out, as it is none of {', '.join(_READ)}")
        elif role not in _READ:
            problem = "does not go with a table of units; add it after `gridclear convert`"
            faults.append(Fault(sheet.place, problem))
        elif picked.setdefault(role, sheet) is not sheet:
            if role == "units":
                problem = "holds several tables of units; choose with --sheet"
                raise InvalidInputError.at(whole, problem)
            faults.append(Fault(sheet.place, f"is a second table of {role}"))
    return picked
