"""The awards in a program: a column for each block, and a row for each limit on them."""

import numpy as np

from gridclear.market.case import Flags, Floats, Ints, spans
from gridclear.solvers.model.arrays import Arrays
from gridclear.solvers.model.builder import ModelBuilder
from gridclear.solvers.model.ladders import OFFLINE, UP
from gridclear.solvers.model.segments import Records
from gridclear.solvers.reserves.offers import Offers


def limit_mw(limits: Records, problem: Arrays) -> Floats:
    """A start or a stop may lower the top of a unit whose commitment is fixed."""
    capacity_mw = problem.unit_periods["capacity"].ravel()[limits["unit_period"]]
    return np.where(limits["power"] > 0, np.minimum(limits["mw"], capacity_mw), limits["mw"])


def write_awards(offers: Offers, chosen: Flags, rest: Ints, builder: ModelBuilder) -> Ints:
    """Returns the columns of the chosen blocks. `rest` is that of each unit's `RULES`."""
    blocks = offers.blocks[chosen]
    columns = builder.add_columns(blocks["price"], 0.0, blocks["mw"])
    weights = offers.weights[:, chosen]
    # A program may leave out the states of charge, to find what else makes it infeasible.
    needed = (offers.limits["soc"] == 0) | (builder.soc_columns[offers.limits["soc_at"]] >= 0)
    needed &= np.diff(weights.indptr) > 0
    limits = offers.limits[needed]
    unit_period = limits["unit_period"]
    on = builder.on_columns.ravel()[unit_period]
    is_offline = (on >= 0) & (limits["side"] == OFFLINE)
    is_spinning = (on >= 0) & (limits["side"] == UP) & (limits["power"] != 0)
    is_scaled = (on >= 0) & ~is_spinning
    most_mw = limit_mw(limits, builder.problem)

    rows = builder.add_rows(-np.inf, np.where((on < 0) | is_offline, most_mw, 0.0))
    entries = weights[needed].tocoo()
    builder.put(rows[entries.row], columns[entries.col], entries.data)
    has_power = (limits["power"] != 0) & (~is_spinning | builder.reserve_has_power[unit_period])
    builder.put_power(rows[has_power], unit_period[has_power], limits["power"][has_power])
    has_soc = limits["soc"] != 0
    builder.put(
        rows[has_soc], builder.soc_columns[limits["soc_at"][has_soc]], limits["soc"][has_soc]
    )

    # A committable unit's up awards come out of its spinning reserve, which knows its starts and
    # stops. Its other limits hold while it is on, or once it has been off for long enough.
    builder.put(rows[is_spinning], builder.reserve_columns[unit_period[is_spinning]], -1.0)
    builder.put(rows[is_scaled], on[is_scaled], np.where(is_offline, most_mw, -most_mw)[is_scaled])
    t, unit = np.divmod(unit_period[is_offline], builder.problem.shape[1])
    recent = np.column_stack([(t - rest[unit] + 1).clip(0), t + 1]).ravel()
    own, stop = spans(recent, 2 * np.arange(len(t)))
    builder.put(rows[is_offline][own], builder.stops[stop, unit[own]], most_mw[is_offline][own])
    return columns
