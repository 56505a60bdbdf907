"""A case's buses, lines and links, as columns."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridclear.market.columns import Flags, Floats, Ints, ReadOnly, bus_column, column, series_rows
from gridclear.market.limits import MAX_MAGNIFICATION
from gridclear.v1 import case_pb2 as pb

DEFAULT_BASE_MVA = 100.0


@dataclass(frozen=True, eq=False)
class Network(ReadOnly):
    """Buses are named by their row. A missing limit is infinite."""

    bus_ids: tuple[str, ...]
    load_mw: Floats  # (bus, period); its own load only
    load_share: Floats  # they sum to 1, or are all 0
    base_mva: float
    line_ids: tuple[str, ...]
    from_bus: Ints
    to_bus: Ints
    reactance: Floats
    shift_degrees: Floats
    limit_mw: Floats
    emergency_limit_mw: Floats
    contingency: Flags
    in_service: Flags  # (line, period)
    link_ids: tuple[str, ...]
    link_from_bus: Ints
    link_to_bus: Ints
    link_min_mw: Floats  # (link, period)
    link_max_mw: Floats

    @classmethod
    def from_message(cls, case: pb.Case) -> Self:
        buses, lines, links = case.network.buses[:], case.network.lines[:], case.network.links[:]
        index = {bus.id: k for k, bus in enumerate(buses)}
        in_service = np.ones((len(lines), case.periods), dtype=bool)
        for k, line in enumerate(lines):
            if line.out_periods:
                in_service[k, np.array(line.out_periods) - 1] = False
        limit_mw = column(lines, "limit_mw", math.inf)
        emergency_limit_mw = column(lines, "emergency_limit_mw", math.nan)
        return cls(
            bus_ids=tuple(index),
            load_mw=series_rows(buses, "load_mw", case.periods),
            load_share=normalised(column(buses, "load_share")),
            base_mva=case.network.base_mva or DEFAULT_BASE_MVA,
            line_ids=tuple(line.id for line in lines),
            from_bus=bus_column(lines, index, "from_bus"),
            to_bus=bus_column(lines, index, "to_bus"),
            reactance=column(lines, "reactance"),
            shift_degrees=column(lines, "shift_degrees"),
            limit_mw=limit_mw,
            emergency_limit_mw=np.where(np.isnan(emergency_limit_mw), limit_mw, emergency_limit_mw),
            contingency=column(lines, "contingency") > 0,
            in_service=in_service,
            link_ids=tuple(link.id for link in links),
            link_from_bus=bus_column(links, index, "from_bus"),
            link_to_bus=bus_column(links, index, "to_bus"),
            link_min_mw=series_rows(links, "min_mw", case.periods),
            link_max_mw=series_rows(links, "max_mw", case.periods),
        )

    def periods_by_outages(self) -> list[list[int]]:
        """The periods (from 0), grouped by which lines are in service."""
        groups: dict[bytes, list[int]] = {}
        for t, state in enumerate(self.in_service[~self.in_service.all(axis=1)].T):
            groups.setdefault(state.tobytes(), []).append(t)
        return list(groups.values())


def normalised(shares: Floats) -> Floats:
    """Shares that sum to 1; all 0 if they cancel, or nearly so."""
    total = math.fsum(shares)
    if abs(total) * MAX_MAGNIFICATION <= np.abs(shares).sum():
        return np.zeros(len(shares))
    return shares / total
