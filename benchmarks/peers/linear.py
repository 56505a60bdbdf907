"""A day of block orders as a linear program: bare in HiGHS, and as a PyPSA network."""

import logging
import time
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gridclear import Case
from gridclear.market import valuation
from gridclear.market.case import spans

Array = NDArray[Any]


@dataclass
class Blocks:
    """One entry for each block in each period. Bids have a negative sign."""

    unit: Array
    period: Array
    rank: Array
    sign: Array
    lo_mw: Array
    hi_mw: Array
    price: Array
    no_load_cost: float

    @classmethod
    def of(cls, case: Case) -> "Blocks":
        book = case.book
        unit, period = np.nonzero(book.order_at >= 0)
        orders = book.order_at[unit, period]
        cell, row = spans(book.block_start, orders)
        from_mw, size_mw, price = book.blocks[row].T
        lo, hi = (
            np.clip(mw[orders[cell]] - from_mw, 0, size_mw) for mw in (book.min_mw, book.max_mw)
        )
        sign = np.where(unit[cell] < case.units.generators, 1.0, -1.0)
        rank, fixed = row - book.block_start[orders[cell]], book.no_load_cost[orders].sum()
        return cls(unit[cell], period[cell], rank, sign, lo, hi, price, float(fixed))


def _ramp_limits(case: Case) -> tuple[Array, Array, Array]:
    """Limits on each (unit, period)'s step, and which can bind. Period 1 steps from 0."""
    min_mw, max_mw = valuation.order_limits_mw(case)
    up, down = valuation.ramp_slack_mw(case, np.zeros(min_mw.shape))
    rise, fall = (
        a - np.pad(b[:, :-1], ((0, 0), (1, 0))) for a, b in ((max_mw, min_mw), (min_mw, max_mw))
    )
    return -down, up, (rise > up) | (fall < -down)


def bare_highs(case: Case) -> tuple[float, float]:
    """Welfare, and the time to pass HiGHS the finished matrix, solve and read the answer."""
    blocks, (units, periods) = Blocks.of(case), case.book.order_at.shape
    columns, cells = np.arange(len(blocks.unit)), units * periods
    power = sparse.csr_array(
        (np.ones(len(columns)), (blocks.unit * periods + blocks.period, columns)),
        (cells, len(columns)),
    )
    balance = sparse.csr_array((blocks.sign, (blocks.period, columns)), (periods, len(columns)))
    step = sparse.kron(
        sparse.eye_array(units), sparse.eye_array(periods) - sparse.eye_array(periods, k=-1), "csr"
    )
    lowest, highest, binds = (x.ravel() for x in _ramp_limits(case))
    min_mw, max_mw = (mw.ravel() for mw in valuation.order_limits_mw(case))
    limit_mw = np.where(case.reserve_mw.any(), case.units.reserve_limit_mw, 0.0).repeat(periods)
    # Where its limit cannot bind, a unit's reserve is its headroom and needs no variable.
    plain = (limit_mw > 0) & (limit_mw >= max_mw - min_mw)
    holds = np.flatnonzero((limit_mw > 0) & ~plain)
    by_period = sparse.kron(np.ones((1, units)), sparse.eye_array(periods), "csc")
    rows = [
        [balance, None],
        [step[binds] @ power, None],
        [power[holds], sparse.eye_array(len(holds))],
        [-by_period[:, plain] @ power[plain], by_period[:, holds]],
    ]
    a = sparse.block_array(rows, format="csc")
    reserve_mw = case.reserve_mw - by_period @ (max_mw * plain)
    arrays = (
        np.append(blocks.sign * blocks.price, np.zeros(len(holds))),
        np.append(blocks.lo_mw, np.zeros(len(holds))),
        np.append(blocks.hi_mw, limit_mw[holds]),
        np.concatenate([case.load_mw, lowest[binds], np.full(len(holds), -np.inf), reserve_mw]),
        np.concatenate([case.load_mw, highest[binds], max_mw[holds], np.full(periods, np.inf)]),
        a.indptr.astype(np.int32),
        a.indices.astype(np.int32),
        a.data,
        np.zeros(a.shape[1], np.int32),
    )
    began = time.perf_counter()
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")  # the fastest setting on these days
    highs.passModel(a.shape[1], a.shape[0], a.nnz, 1, 1, 0.0, *arrays)
    highs.run()
    cost = float(arrays[0] @ highs.getSolution().col_value)
    return -(cost + blocks.no_load_cost) * case.period_hours, time.perf_counter() - began


def pypsa_network(case: Case) -> tuple[float, float]:
    """Welfare, and the time to build and solve: one generator for each unit's k-th block."""
    import pandas as pd
    import pypsa
    import xarray as xr

    logging.disable(logging.WARNING)
    pypsa.options.api.legacy_string_dtype = False
    blocks, (units, periods) = Blocks.of(case), case.book.order_at.shape
    keys, column = np.unique(blocks.unit * 10_000 + blocks.rank, return_inverse=True)
    names, owner = pd.Index(keys.astype(str), name="name"), keys // 10_000
    active = np.unique(owner)

    def table(values: Array) -> Any:
        filled = np.zeros((periods, len(keys)))
        filled[blocks.period, column] = values
        return pd.DataFrame(filled, columns=names)

    def by_unit(values: Array) -> Any:
        return xr.DataArray(values[active], coords={"unit": active, "snapshot": range(periods)})

    def add_ramps_and_reserve(network: Any, _: Any) -> None:
        model, (lowest, highest, binds) = network.model, _ramp_limits(case)
        if not (binds.any() or case.reserve_mw.any()):
            return
        power = model["Generator-p"].groupby(xr.DataArray(owner, coords=[names], name="unit")).sum()
        step = power - power.shift(snapshot=1).fillna(0)
        model.add_constraints(step <= by_unit(highest), mask=by_unit(binds & (highest < np.inf)))
        model.add_constraints(step >= by_unit(lowest), mask=by_unit(binds & (lowest > -np.inf)))
        if case.reserve_mw.any():
            max_mw = valuation.order_limits_mw(case)[1]
            held = model.add_variables(
                0, by_unit(np.minimum(case.units.reserve_limit_mw[:, None], max_mw)), name="held"
            )
            model.add_constraints(power + held <= by_unit(max_mw))
            model.add_constraints(
                held.sum("unit")
                >= by_unit(np.tile(case.reserve_mw, (units, 1)))[0].drop_vars("unit")
            )

    series = {
        "p_min_pu": table(blocks.lo_mw),
        "p_max_pu": table(blocks.hi_mw),
        "marginal_cost": table(blocks.sign * blocks.price),
    }
    began = time.perf_counter()
    network = pypsa.Network()
    network.set_snapshots(range(periods))
    network.add("Bus", "market")
    network.add("Load", "load", bus="market", p_set=pd.Series(case.load_mw))
    sign = np.where(owner < case.units.generators, 1.0, -1.0)
    network.add("Generator", names, bus="market", p_nom=1.0, sign=sign, **series)
    network.optimize(
        solver_name="highs",
        io_api="direct",
        extra_functionality=add_ramps_and_reserve,
        include_objective_constant=False,
        log_to_console=False,
        solver_options={"output_flag": False, "presolve": "off"},
    )
    return -(
        network.objective + blocks.no_load_cost
    ) * case.period_hours, time.perf_counter() - began
