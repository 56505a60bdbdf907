"""The state of all markets at a glance, for the gauges."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from gridclear.service.store.auctions import OPEN, PENDING
from gridclear.service.store.schema import auctions, figures, markets


@dataclass
class Overview:
    states: Counter[int] = field(default_factory=Counter)
    overdue: int = 0
    next_gate: datetime | None = None
    figures: dict[str, Any] = field(default_factory=dict)


def overviews(connection: sa.Connection, overdue_before: datetime) -> dict[str, Overview]:
    """By market's id. The auctions of no market are under the empty id."""
    found = {"": Overview()}
    for market_id, gate in connection.execute(sa.select(markets.c.id, markets.c.next_gate)):
        found[market_id] = Overview(next_gate=gate)
    row = auctions.c
    late = sa.func.count().filter(row.state.in_(PENDING), row.due < overdue_before)
    counts = sa.select(row.market_id, row.state, sa.func.count(), late, sa.func.min(row.due))
    for market_id, state, count, overdue, due in connection.execute(
        counts.group_by(row.market_id, row.state)
    ):
        overview = found.setdefault(market_id, Overview())
        overview.states[state] = count
        overview.overdue += overdue
        if state == OPEN:
            overview.next_gate = min(due, overview.next_gate or due)
    for market_id, latest in connection.execute(figures.select()):
        found.setdefault(market_id, Overview()).figures = latest
    return found
