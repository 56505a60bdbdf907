"""The textbook program for HiGHS: a column a block, a binary a store and period, an angle a bus.

It takes block orders, ramps, stores, lines and links; not reserve, losses or contingencies.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.peers.linear import Array, Blocks, bus_load_mw, ramp_limits
from benchmarks.peers.matrix import Matrix, earlier
from benchmarks.racing import PROVEN_GAP, Found
from gridclear import Case
from gridclear.market.case.network import Network


def prepare(case: Case) -> Callable[[], Found]:
    matrix, blocks, load_mw = Matrix(), Blocks.of(case), bus_load_mw(case)
    balance = matrix.rows(load_mw, load_mw)
    taken = matrix.columns(
        blocks.lo_mw, blocks.hi_mw, case.period_hours * blocks.sign * blocks.price
    )
    matrix.fixed_cost = case.period_hours * blocks.no_load_cost
    matrix.add(balance[case.units.bus[blocks.unit], blocks.period], blocks.sign, taken)
    lowest, highest, binds = ramp_limits(case)
    step = np.full((len(binds), case.periods + 1), -1)
    step[:, :-1][binds] = matrix.rows(lowest[binds], highest[binds])
    for ahead, factor in ((0, 1), (1, -1)):
        rows = step[blocks.unit, blocks.period + ahead]
        matrix.add(rows[rows >= 0], factor, taken[rows >= 0])
    add_stores(matrix, case, balance)
    if case.network:
        add_grid(matrix, case.network, balance)
    return matrix.solver(mip_rel_gap=PROVEN_GAP, presolve="on" if case.network else "off")


def add_stores(matrix: Matrix, case: Case, balance: Array) -> tuple[Array, Array, Array]:
    """Returns the columns of charging, discharging and the state of charge."""
    stores, hours = case.stores, case.period_hours
    charge = matrix.columns(0, stores.charge_mw, -hours * stores.charge_price)
    discharge = matrix.columns(0, stores.discharge_mw, hours * stores.discharge_price)
    charging = matrix.columns(0, np.ones(charge.shape), whole=True)
    matrix.rows(-np.inf, 0, (1, charge), (-stores.charge_mw, charging))
    matrix.rows(-np.inf, stores.discharge_mw, (1, discharge), (stores.discharge_mw, charging))
    least_mwh, carried_mwh = np.zeros((2, *charge.shape))
    least_mwh[:, -1], carried_mwh[:, 0] = stores.final_mwh, stores.initial_mwh
    level = matrix.columns(
        np.maximum(least_mwh, stores.min_mwh[:, None]), stores.capacity_mwh[:, None]
    )
    matrix.rows(
        carried_mwh,
        carried_mwh,
        (1, level),
        (-1, earlier(level)),
        (-hours * stores.charge_efficiency[:, None], charge),
        (hours / stores.discharge_efficiency[:, None], discharge),
    )
    matrix.add(balance[stores.bus], 1, discharge)
    matrix.add(balance[stores.bus], -1, charge)
    return charge, discharge, level


def add_grid(matrix: Matrix, grid: Network, balance: Array) -> None:
    """An angle is in radians times the base, which keeps the factors near 1."""
    reach = np.full(balance.shape, np.inf)
    reach[0] = 0
    angle = matrix.columns(-reach, reach)
    limit_mw = np.where(grid.in_service, grid.limit_mw, 0)
    flow = matrix.columns(-limit_mw, limit_mw)
    shift = grid.base_mva * np.radians(grid.shift_degrees)[:, None]
    slack = np.where(grid.in_service, 0, np.inf)
    matrix.rows(
        shift - slack,
        shift + slack,
        (1, angle[grid.from_bus]),
        (-1, angle[grid.to_bus]),
        (-grid.reactance[:, None], flow),
    )
    link = matrix.columns(grid.link_min_mw, grid.link_max_mw)
    for columns, source, sink in (
        (flow, grid.from_bus, grid.to_bus),
        (link, grid.link_from_bus, grid.link_to_bus),
    ):
        matrix.add(balance[source], -1, columns)
        matrix.add(balance[sink], 1, columns)
