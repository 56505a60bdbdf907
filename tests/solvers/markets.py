"""Tiny markets written in a line or two, for answers that a reader can work out by hand."""

import numpy as np

from gridclear import SolveOptions, clear
from tests.support import make_case

_ORDER_FIELDS = ("min_mw", "max_mw", "periods", "no_load_cost", "curves")


def unit(unit_id, *blocks, ramp=None, zones=(), **fields):
    """A unit with one order: `blocks` are (mw, price) pairs."""
    order = {name: fields.pop(name) for name in _ORDER_FIELDS if name in fields}
    if blocks:
        order["blocks"] = [{"mw": mw, "price": price} for mw, price in blocks]
    if ramp is not None:
        fields |= {"ramp_up_mw_per_hour": ramp, "ramp_down_mw_per_hour": ramp}
    if zones:
        fields["prohibited_zones"] = [{"from_mw": low, "to_mw": high} for low, high in zones]
    return {"id": unit_id, **fields}, order


def market(load_mw, generators, customers=(), **fields):
    return make_case(
        {
            "periods": len(load_mw),
            "load_mw": load_mw,
            "generators": [physical for physical, _ in generators],
            "offers": [order | {"generator": physical["id"]} for physical, order in generators],
            "customers": [physical for physical, _ in customers],
            "bids": [order | {"customer": physical["id"]} for physical, order in customers],
            **fields,
        }
    )


def cleared(*arguments, solver="auto", **fields):
    return clear(market(*arguments, **fields), SolveOptions(solver=solver))


def mw_of(result):
    schedules = [*result.generators, *result.customers, *result.storages]
    return {schedule.id: list(schedule.mw) for schedule in schedules}


def random_power(problem, seed):
    return problem.lo + np.random.default_rng(seed).random(problem.shape) * (
        problem.hi - problem.lo
    )
