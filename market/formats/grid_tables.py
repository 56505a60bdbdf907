"""Reads a network from the tables of buses, lines and links."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from gridclear.market.errors import Fault
from gridclear.market.formats.draft import warn
from gridclear.market.formats.extra_layout import ENDS, LINE, LINK
from gridclear.market.formats.headings import key
from gridclear.market.formats.orders import Origins
from gridclear.market.formats.series_table import read_series
from gridclear.market.formats.table import TOTAL_WORDS, Table
from gridclear.market.limits import MAX_NETWORK_PERIODS
from gridclear.v1 import case_pb2 as pb

# The rows of each bus or link, with the periods of each; None where those could not be read.
_Groups = dict[str, dict[int, Sequence[int] | None]]


def read_network(
    tables: Mapping[str, Table], case: pb.Case, origins: Origins, last_period: int
) -> None:
    """The units must be read. If nothing has set the horizon, these tables may lengthen it."""
    groups = {name: _groups(tables[name]) for name in ("buses", "links") if name in tables}
    listed = (p for group in groups.values() for rows in group.values() for p in rows.values())
    case.periods = case.periods or max(
        [last_period, *(max(periods) for periods in listed if periods)]
    )
    if "buses" in tables:
        _read_buses(tables["buses"], groups["buses"], case, origins)
    if "lines" in tables:
        _read_lines(tables["lines"], case, origins)
    if "links" in tables:
        _read_links(tables["links"], groups["links"], case, origins)
    _complete_buses(tables, case)


def _name(table: Table, r: int) -> str | None:
    """A line or link with no id is named for its ends."""
    if table.cell(r, "id") is not None or "from_bus" not in table.columns:
        return table.text(r, "id")
    return "-".join(table.text(r, end, required=False) or "" for end in ENDS[1:])


def _groups(table: Table) -> _Groups:
    groups: _Groups = {}
    for r in table.rows:
        if (name := _name(table, r)) is not None:
            undated = "period" in table.columns and table.cell(r, "period") is None
            groups.setdefault(name, {})[r] = () if undated else table.periods(r)
    return groups


def _agreed(table: Table, values: Mapping[int, Any], column: str) -> Any:
    """The one value that the rows of a bus or link give, or None."""
    given = [(r, value) for r, value in values.items() if value is not None]
    for r, value in given[1:]:
        if value != given[0][1]:
            table.fault(
                r,
                column,
                f"holds for all periods, but {table.place(given[0][0])} has {given[0][1]!r}",
            )
    return given[0][1] if given else None


def _fill_series(
    table: Table,
    rows: Mapping[int, Sequence[int] | None],
    owner: Any,
    path: str,
    periods: int,
    origins: Origins,
) -> None:
    origins[path] = table, next(iter(rows)), ""
    covered = {r: listed for r, listed in rows.items() if listed is not None}
    for name in ("load_mw",) if isinstance(owner, pb.Bus) else LINK:
        whole = len(covered) == len(rows)
        found = read_series(table, covered, name, periods, whole=whole, owner=owner.id)
        getattr(owner, name).extend(value for value, _ in found)
        if len(rows) > 1:
            origins.update(
                {f"{path}.{name}[{t}]": (table, r, name) for t, (_, r) in enumerate(found)}
            )
    if table.misspelt or table.spoilt.intersection(rows):
        table.spoilt.update(rows)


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
        share = _agreed(table, {r: table.number(r, "load_share") for r in rows}, "load_share")
        path = f"network.buses[{len(case.network.buses)}]"
        bus = case.network.buses.add(id=name, load_share=share)
        _fill_series(table, rows, bus, path, case.periods, origins)


def _read_links(table: Table, groups: _Groups, case: pb.Case, origins: Origins) -> None:
    if groups and not table.misspelt and not table.columns.keys() & set(LINK):
        table.fault(table.rows[0], "", "a link needs a column max_mw or min_mw")
    for name, rows in groups.items() if _fits(table, groups, case.periods) else ():
        ends = {end: _agreed(table, {r: table.text(r, end) for r in rows}, end) for end in ENDS[1:]}
        path = f"network.links[{len(case.network.links)}]"
        _fill_series(
            table, rows, case.network.links.add(id=name, **ends), path, case.periods, origins
        )


def _read_lines(table: Table, case: pb.Case, origins: Origins) -> None:
    unnamed: Counter[str | None] = Counter()
    for r in table.rows:
        origins[f"network.lines[{len(case.network.lines)}]"] = table, r, ""
        name = _name(table, r)
        unnamed[name] += table.cell(r, "id") is None
        line = case.network.lines.add(
            id=f"{name} ({unnamed[name]})" if unnamed[name] > 1 else name,
            from_bus=table.text(r, "from_bus"),
            to_bus=table.text(r, "to_bus"),
            contingency=table.flag(r, "contingency"),
        )
        for column in LINE:
            if (value := table.number(r, column, required=column == "reactance")) is not None:
                setattr(line, column, value)
        if (
            table.cell(r, "out_periods") is not None
            and (out := table.periods(r, "out_periods")) is not None
        ):
            line.out_periods.extend(out or range(1, case.periods + 1))


def _complete_buses(tables: Mapping[str, Table], case: pb.Case) -> None:
    """With no table of buses, they are those that the units, lines and links name."""
    network = case.network
    units: list[Any] = [*case.generators, *case.customers, *case.storages]
    branches: list[Any] = [*network.lines, *network.links]
    placed = dict.fromkeys(unit.bus for unit in units if unit.bus)
    ends = Counter(bus for branch in branches for bus in (branch.from_bus, branch.to_bus) if bus)
    if network.buses:
        # Such as a row of totals, which would take half of the load.
        loaded = (bus.id for bus in network.buses if bus.load_share or bus.load_mw)
        if stray := [bus for bus in loaded if bus not in placed and bus not in ends]:
            table, problem = tables["buses"], f"{stray[-1]!r} has load, but no unit, line or link"
            if key(stray[-1]) in TOTAL_WORDS:
                table.faults.append(Fault(table.sheet.place, f"{problem}; delete a row of totals"))
            else:
                warn(table.sheet.place, problem)
        return
    for bus in placed | dict.fromkeys(ends):
        network.buses.add(id=bus)
    dead_ends = [bus for bus, count in ends.items() if count == 1 and bus not in placed]
    if dead_ends and placed:
        table = tables["links" if network.links else "lines"]
        warn(table.sheet.place, f"no unit is at {dead_ends[0]!r}, and nothing else leads there")
