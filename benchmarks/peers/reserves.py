"""Reserve products for HiGHS, on top of the textbook program and the three-binary one.

It takes what the RTS-GMLC days have: hours, generators with block offers, storage, a grid, and no
reserve from units that are off.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.peers.linear import Array, Blocks, bus_load_mw, ramp_limits
from benchmarks.peers.matrix import NONE, Matrix, earlier
from benchmarks.peers.plain import add_grid, add_stores
from benchmarks.peers.three_binary import Unit
from benchmarks.racing import Found
from gridclear import Case
from gridclear.market.audit.valuation import order_limits_mw

Terms = list[tuple[float, Array]]


def prepare(case: Case, gap: float) -> Callable[[], Found]:
    matrix, load_mw = Matrix(), bus_load_mw(case)
    balance = matrix.rows(load_mw, load_mw)
    awards = _add_awards(matrix, case)
    _add_generators(matrix, case, balance, awards)
    _add_storage_limits(matrix, case, awards, *add_stores(matrix, case, balance))
    if case.network:
        add_grid(matrix, case.network, balance)
    return matrix.solver(mip_rel_gap=gap)


def _add_awards(matrix: Matrix, case: Case) -> Array:
    """Their columns by award and period, and the requirements on them."""
    reserves = case.reserves
    awards = matrix.columns(0, np.where(reserves.offer_at >= 0, np.inf, 0))
    sums = matrix.rows(0, 0, (-1, awards))
    for k, t in np.argwhere(reserves.offer_at >= 0):
        _, mw, price = reserves.offers[reserves.offer_at[k, t]].T
        matrix.add(sums[k, t], 1, matrix.columns(0, mw, price))
    for r, required in enumerate(matrix.rows(reserves.required_mw, np.inf)):
        matrix.add(required, 1, awards[reserves.counts[r]])
        for _, mw, price in reserves.demand_curves[r]:
            matrix.add(required, 1, matrix.columns(0, np.full(case.periods, mw), price))
    return awards


def _held(case: Case, awards: Array, i: int, *, down: bool, minutes: float = np.inf) -> Terms:
    reserves = case.reserves
    due = (reserves.down == down) & (reserves.response_minutes <= minutes)
    return [(1, own) for own in awards[(reserves.unit == i) & due[reserves.product]]]


def _add_generators(matrix: Matrix, case: Case, balance: Array, awards: Array) -> None:
    blocks, units = Blocks.of(case), case.units
    min_mw, max_mw = order_limits_mw(case)
    lowest, highest, binds = ramp_limits(case)
    for i in range(units.generators):
        up, down = (_held(case, awards, i, down=way) for way in (False, True))
        if case.commitment.decided[i]:
            unit = Unit(matrix, case, i)
            matrix.add(balance[units.bus[i]], unit.min_mw, unit.on)
            matrix.add(balance[units.bus[i]], 1, unit.above)
            matrix.rows(-np.inf, 0, (-1, unit.held), *up)
            matrix.rows(-np.inf, 0, (-1, unit.above), *down)
        else:
            own = blocks.unit == i
            power = matrix.columns(min_mw[i], max_mw[i])
            taken = matrix.columns(blocks.lo_mw[own], blocks.hi_mw[own], blocks.price[own])
            matrix.add(matrix.rows(0, 0, (-1, power))[blocks.period[own]], 1, taken)
            matrix.add(balance[units.bus[i]], 1, power)
            step = (1, power[binds[i]]), (-1, earlier(power)[binds[i]])
            matrix.rows(lowest[i, binds[i]], highest[i, binds[i]], *step)
            matrix.rows(-np.inf, max_mw[i], (1, power), *up)
            matrix.rows(-np.inf, -min_mw[i], (-1, power), *down)
            order_at = case.book.order_at[i]
            matrix.fixed_cost += case.book.no_load_cost[order_at[order_at >= 0]].sum()
        for way, ramps in ((False, units.ramp_up_mw_per_hour), (True, units.ramp_down_mw_per_hour)):
            for minutes in np.unique(case.reserves.response_minutes[case.reserves.down == way]):
                if due := _held(case, awards, i, down=way, minutes=minutes):
                    matrix.rows(-np.inf, ramps[i] * minutes / 60, *due)


def _add_storage_limits(
    matrix: Matrix, case: Case, awards: Array, charge: Array, discharge: Array, level: Array
) -> None:
    """Each product must be sustained for an hour."""
    stores = case.stores
    for k in range(len(stores.ids)):
        up, down = (_held(case, awards, len(case.units.ids) + k, down=way) for way in (False, True))
        matrix.rows(-np.inf, stores.discharge_mw[k], (1, discharge[k]), (-1, charge[k]), *up)
        matrix.rows(-np.inf, stores.charge_mw[k], (1, charge[k]), (-1, discharge[k]), *down)
        out, back = stores.discharge_efficiency[k], 1 / stores.charge_efficiency[k]
        for end in (level[k], earlier(level[k])):
            known_mwh = np.where(end == NONE, stores.initial_mwh[k], 0.0)
            matrix.rows(-np.inf, out * (known_mwh - stores.min_mwh[k]), (-out, end), *up)
            matrix.rows(-np.inf, back * (stores.capacity_mwh[k] - known_mwh), (back, end), *down)
