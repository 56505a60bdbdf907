"""Reads a network from the tables of buses, lines and links."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from gridclear.market.case.limits import MAX_NETWORK_PERIODS
from gridclear.market.errors import Fault
from gridclear.market.formats.case_tables.lines import (
    branch_name,
    line_schema,
    read_line_ratings,
    read_lines,
)
from gridclear.market.formats.case_tables.network_headings import ENDS, LINK, NETWORK_SCHEMAS
from gridclear.market.formats.case_tables.reading import Origins, Reading
from gridclear.market.formats.case_tables.series import add_series, agreed, fill_series
from gridclear.market.formats.draft import warn
from gridclear.market.formats.sheets.measures import Conversion
from gridclear.market.formats.sheets.sheet import Sheet
from gridclear.market.formats.sheets.table import Table
from gridclear.market.formats.sheets.vocabulary import TOTAL_WORDS, key, plain_id
from gridclear.v1 import case_pb2 as pb

# The rows of each bus or link, with the periods of each; None where those could not be read.
_Groups = dict[str, dict[int, Sequence[int] | None]]


_ISOLATED = "4"  # MATPOWER's type of bus


def read_network(picked: Mapping[str, Sheet], reading: Reading, last_period: int) -> None:
    """The units must be read. This settles the horizon, which these tables may lengthen."""
    case = reading.case
    origins = reading.origins
    tables = {
        name: reading.table(picked[name], line_schema(picked[name]) if "tap" in s.numbers else s)
        for name, s in NETWORK_SCHEMAS.items()
        if name in picked
    }
    groups = {name: _groups(tables[name]) for name in ("buses", "links") if name in tables}
    listed = (p for group in groups.values() for rows in group.values() for p in rows.values())
    case.periods = case.periods or max(
        [last_period, *(max(periods) for periods in listed if periods)]
    )
    if "buses" in tables:
        _read_buses(tables["buses"], groups["buses"], case, origins)
    for name in ("lines", "transformers"):
        if name in tables:
            read_lines(tables[name], reading)
    if "line_ratings" in tables:
        read_line_ratings(tables["line_ratings"], reading)
    if "links" in tables:
        _read_links(tables["links"], groups["links"], case, origins)
    _respell_buses(case)
    _complete_buses(tables, case)


def _groups(table: Table) -> _Groups:
    groups: _Groups = {}
    for r in table.rows:
        if (name := branch_name(table, r)) is not None:
            undated = "period" in table.columns and table.cell(r, "period") is None
            groups.setdefault(name, {})[r] = () if undated else table.periods(r)
    return groups


def _fits(table: Table, groups: _Groups, periods: int) -> bool:
    """A few rows must not unfold into series that fill the memory."""
    if too_many := len(groups) * periods > MAX_NETWORK_PERIODS:
        table.fault(
            table.rows[-1],
            "",
            f"is over the limit of {MAX_NETWORK_PERIODS:,} buses and links times periods",
        )
    return not too_many


def _read_buses(table: Table, groups: _Groups, case: pb.Case, origins: Origins) -> None:
    for name, rows in groups.items() if _fits(table, groups, case.periods) else ():
        share = agreed(table, {r: table.number(r, "load_share") for r in rows}, "load_share")
        path = f"network.buses[{len(case.network.buses)}]"
        bus = case.network.buses.add(id=name, load_share=share)
        fill_series(table, rows, bus, ["load_mw"], path, case.periods, origins)
        if shunt_mw := agreed(table, {r: table.number(r, "gs") for r in rows}, "gs"):
            add_series(bus.load_mw, [shunt_mw])
        if table.text(first := next(iter(rows)), "type", required=False) == _ISOLATED:
            table.fault(first, "type", "marks an isolated bus; delete it, with its lines and units")


def _read_links(table: Table, groups: _Groups, case: pb.Case, origins: Origins) -> None:
    symmetric = "limit_mw" in table.columns
    if groups and not table.misspelt and symmetric == bool(table.columns.keys() & set(LINK)):
        problem = "a link needs a column max_mw or min_mw, or else limit_mw for both ways"
        table.fault(table.rows[0], "", problem)
    if symmetric:
        table.columns["max_mw"] = table.columns["limit_mw"]
        table.conversions["max_mw"] = table.conversions.get("limit_mw", Conversion())
    for name, rows in groups.items() if _fits(table, groups, case.periods) else ():
        ends = {end: agreed(table, {r: table.text(r, end) for r in rows}, end) for end in ENDS[1:]}
        path = f"network.links[{len(case.network.links)}]"
        link = case.network.links.add(id=name, **ends)
        fill_series(table, rows, link, LINK, path, case.periods, origins)
        if symmetric:
            link.min_mw[:] = [0.0 - mw for mw in link.max_mw]


def _respell_buses(case: pb.Case) -> None:
    """1 and 1.0 are one bus, unless the table of buses has both."""
    listed = {bus.id for bus in case.network.buses}
    spelling = {plain_id(bus): bus for bus in listed}
    units: list[Any] = [*case.generators, *case.customers, *case.storages]
    branches: list[Any] = [*case.network.lines, *case.network.links]
    for owner, field in (*product(units, ["bus"]), *product(branches, ENDS[1:])):
        if (bus := getattr(owner, field)) and bus not in listed:
            setattr(owner, field, spelling.setdefault(plain_id(bus), bus))


def _named_buses(case: pb.Case) -> tuple[dict[str, None], Counter[str]]:
    """Those of the units, and how many lines and links end at each bus."""
    units: list[Any] = [*case.generators, *case.customers, *case.storages]
    branches: list[Any] = [*case.network.lines, *case.network.links]
    ends = Counter(bus for branch in branches for bus in (branch.from_bus, branch.to_bus) if bus)
    return dict.fromkeys(unit.bus for unit in units if unit.bus), ends


def _complete_buses(tables: Mapping[str, Table], case: pb.Case) -> None:
    """With no table of buses, they are those that the units, lines and links name."""
    network = case.network
    placed, ends = _named_buses(case)
    if network.buses:
        # Such as a row of totals, which would take half of the load.
        loaded = (bus.id for bus in network.buses if bus.load_share or bus.load_mw)
        if stray := [bus for bus in loaded if bus not in placed and bus not in ends]:
            table = tables["buses"]
            problem = f"{stray[-1]!r} has load, but no unit, line or link"
            if key(stray[-1]) in TOTAL_WORDS:
                table.faults.append(Fault(table.sheet.place, f"{problem}; delete a row of totals"))
            else:
                warn(table.sheet.place, problem)
        return
    for bus in placed | dict.fromkeys(ends):
        network.buses.add(id=bus)


def warn_of_dead_ends(picked: Mapping[str, Sheet], case: pb.Case) -> None:
    """Without a table of buses, a slip in a bus's name makes a new one. The loads must be read."""
    placed, ends = _named_buses(case)
    used = {*placed, *(bus.id for bus in case.network.buses if bus.load_mw or bus.load_share)}
    dead_ends = [bus for bus, count in ends.items() if count == 1 and bus not in used]
    if dead_ends and placed and "buses" not in picked:
        sheet = next(picked[name] for name in ("links", "lines", "transformers") if name in picked)
        warn(sheet.place, f"no unit is at {dead_ends[0]!r}, and nothing else leads there")
