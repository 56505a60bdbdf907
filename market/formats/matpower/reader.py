"""A MATPOWER case as a market of one hour."""

import re

import numpy as np

from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats.draft import Draft, warn
from gridclear.market.formats.matpower.columns import BUS_TYPES
from gridclear.market.formats.matpower.costs import read_cost
from gridclear.market.formats.matpower.grid import Grid, read_grid
from gridclear.market.formats.matpower.script import read_tables
from gridclear.market.formats.matpower.tables import CaseTable
from gridclear.market.formats.matpower.units import Unit, add_unit, spread_of, with_finite_limits
from gridclear.v1 import case_pb2 as pb

# The fields that change MATPOWER's own optimum, with what to call them.
_LEFT_OUT = {
    "reserves": "reserves",
    "A": "user constraints (A, l, u)",
    "user_constraints": "user constraints",
    "N": "user costs (N, Cw)",
    "userfcn": "callbacks (userfcn)",
    "dcline": "DC lines (dcline)",
    "dclinecost": "DC lines' costs (dclinecost)",
    "if": "interface limits (if)",
    "softlims": "soft limits (softlims)",
    "bus3p": "three-phase tables (bus3p)",
}


def _units(gen: CaseTable, costs: CaseTable, isolated: list[float]) -> list[Unit]:
    """Those in service."""
    # A second set of costs is for reactive power.
    if len(costs) not in (len(gen), 2 * len(gen)):
        raise InvalidInputError.at(gen.name, f"gencost has {len(costs)} rows for {len(gen)} in gen")
    running = (gen.column("GEN_STATUS") > 0) & ~np.isin(gen.column("GEN_BUS"), isolated)
    low_mw = gen.column("PMIN", may_be=-np.inf).tolist()
    high_mw = gen.column("PMAX", may_be=np.inf).tolist()
    models, counts = costs.column("MODEL").tolist(), costs.column("NCOST").tolist()
    terms, units, faults = costs.onward("COST").tolist(), [], []
    for r in np.flatnonzero(running).tolist():
        try:
            cost = read_cost(models[r], counts[r], terms[r], fixed=low_mw[r] == high_mw[r])
            units.append(Unit(r, low_mw[r], high_mw[r], cost))
        except ValueError as error:
            faults.append(Fault(costs.place(r), str(error)))
    if faults:
        raise InvalidInputError(faults)
    return units


def matpower_draft(text: str, name: str, stem: str, *, network: bool = True) -> Draft:
    tables = read_tables(text, name)
    bus, gen, costs = map(tables.needed, ("bus", "gen", "gencost"))
    live = bus.column("BUS_TYPE") != BUS_TYPES["NONE"]
    grid: Grid | None = read_grid(tables, name) if network else None
    load_mw = grid.total_mw if grid else round(sum(bus.column("PD")[live].tolist()), 9)
    units = _units(gen, costs, bus.column("BUS_I")[~live].tolist())
    try:
        units = with_finite_limits(units, load_mw)
    except ValueError as error:
        raise InvalidInputError.at(name, str(error)) from None
    description = f"A MATPOWER case{'' if grid else ' without its network'}."
    case = pb.Case(name=stem, description=description, periods=1, load_mw=[load_mw])
    faults, spread = [], spread_of(units)
    for unit in units:
        try:
            add_unit(case, unit, spread)
        except ValueError as error:
            faults.append(Fault(costs.place(unit.row), str(error)))
    titles = tables.titles()
    if grid:
        grid.fill(case, gen)
        titles.discard("dcline")
    else:
        shunt_mw = sum(bus.onward("GS", 1)[live, 0].tolist()) if bus.has("GS") else 0
        shunts = f", nor its shunts' {shunt_mw:g} MW" if shunt_mw else ""
        warn(name, f"the network is left out: one price, with no line limits or losses{shunts}")
    if left_out := [what for title, what in _LEFT_OUT.items() if title in titles]:
        warn(name, f"also left out: its {', '.join(left_out)}")

    def locate(fault: Fault) -> Fault:
        if grid and (placed := grid.locate(fault, case, gen)):
            return placed
        if not (match := re.match(r"(offers|bids)\[(\d+)](.m.._mw)?", fault.path)):
            return Fault(f"{name}: {fault.path}", fault.message)
        unit = (case.generators if match[1] == "offers" else case.customers)[int(match[2])].id
        return Fault((gen if match[3] else costs).place(int(unit[1:]) - 1), fault.message)

    return Draft(case, faults, locate)
