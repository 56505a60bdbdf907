"""An operator's changes to a network: load by bus, line outages and link capacities."""

from collections.abc import Iterator
from typing import Any

from gridclear.market import InvalidInputError
from gridclear.market.field_checks import unknown
from gridclear.service.errors import refuse
from gridclear.service.rules.timeline import confine, replace_from
from gridclear.v1 import case_pb2 as pb
from gridclear.v1.auction_pb2 import GridChanges, LineOutage


def _matched(
    grid: GridChanges, field: str, kind: str, parts: Any
) -> Iterator[tuple[str, Any, Any]]:
    """Each change in a field, with its path and the bus, line or link that it names."""
    known = {part.id: part for part in parts}
    for i, change in enumerate(getattr(grid, field)):
        path, name = f"grid.{field}[{i}]", getattr(change, kind)
        if name not in known:
            raise InvalidInputError.at(f"{path}.{kind}", unknown(kind, name, known))
        yield path, change, known[name]


def _switch(line: pb.Line, outage: LineOutage, first: int, horizon: int, path: str) -> None:
    periods, out = list(outage.periods), set(line.out_periods)
    if wrong := [t for t in periods if not 1 <= t <= horizon]:
        raise InvalidInputError.at(path, f"period {wrong[0]} is not from 1 to {horizon}")
    refuse(confine(first, horizon, periods, path))
    line.out_periods[:] = sorted(out - set(periods) if outage.in_service else out | set(periods))


def change_grid(case: pb.Case, grid: GridChanges, first: int = 1) -> None:
    """Apply the changes from period `first` on. The case must be validated afterwards."""
    network, horizon = case.network, case.periods
    if grid.ListFields() and not network.buses:
        raise InvalidInputError.at("grid", "the auction has no network")
    for path, load, bus in _matched(grid, "bus_loads", "bus", network.buses):
        replace_from(first, horizon, bus.load_mw, load.load_mw, f"{path}.load_mw")
    for path, outage, line in _matched(grid, "line_outages", "line", network.lines):
        _switch(line, outage, first, horizon, f"{path}.periods")
    for path, capacity, link in _matched(grid, "link_capacities", "link", network.links):
        if not (capacity.min_mw or capacity.max_mw):
            raise InvalidInputError.at(path, "needs min_mw or max_mw")
        for name in ("min_mw", "max_mw"):
            if given := getattr(capacity, name):
                replace_from(first, horizon, getattr(link, name), given, f"{path}.{name}")
