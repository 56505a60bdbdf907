"""Symmetry aggregation: identical committable units become one column that counts those that are
on.

Branching on each of them would visit every way to swap them. The count loses nothing where no ramp
can bind and costs are convex, since the units that are on then run alike.

Source: Knueven, Ostrowski and Watson, "Exploiting Identical Generators in Unit Commitment", 2018.
"""

import numpy as np

from gridclear.market.case import Flags, Ints, spans
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.units.commitment_dp import Fleet
from gridclear.solvers.units.three_binary import start_cost

_ALIKE = ("min_up", "min_down", "initial_lock", "start_mw", "stop_mw", "hours_off", "was_on")


def representatives(problem: Problem, fleet: Fleet) -> Ints:
    """For each unit of the fleet, the first that is identical to it."""
    units = fleet.rules["unit"]
    limits = problem.unit_periods[:, units]
    capacity_mw = np.where(limits["reserve_ramp"] < np.inf, limits["capacity"], limits["hi"]).max(
        axis=0
    )
    range_mw = np.fmax(capacity_mw, fleet.rules["initial_mw"]) - np.fmin(
        limits["lo"].min(axis=0), fleet.rules["initial_mw"]
    )
    free = np.minimum(limits["up"], limits["down"]).min(axis=0) >= range_mw
    free &= problem.convex[:, units].all(axis=0) & ~np.isin(units, problem.lossy)
    free &= ~problem.holds_products[:, units].any(axis=0)
    representative = np.arange(len(free))
    seen = dict[bytes, int]()
    start_rows = np.stack(
        [fleet.offers["first"], np.maximum(fleet.offers["last"], fleet.offers["first"])], axis=-1
    )
    for k in np.flatnonzero(free).tolist():
        rule = fleet.rules[k]
        i = units[k]
        entries = spans(start_rows[:, k].ravel(), 2 * np.arange(len(limits)))
        segments = problem.segments_of(i + problem.shape[1] * np.arange(len(limits)))
        parts = [
            np.array([rule[name] for name in _ALIKE], float),
            np.array([rule["initial_mw"] > rule["stop_mw"], *problem.units[["bus", "b0"]][i]]),
            *(fleet.offers[name][:, k] for name in ("offered", "may", "must", "stop_cost")),
            *(limits[name][:, k] for name in ("capacity", "reserve_limit")),
            entries[0], fleet.start_costs[entries[1]], segments.unit_period - i, segments.segments,
        ]  # fmt: skip
        representative[k] = seen.setdefault(b"".join(part.tobytes() for part in parts), k)
    return representative


def disaggregated(fleet: Fleet, representative: Ints, counts: Ints, stops: Ints) -> Flags:
    """A commitment for every unit, from how many are on and how many stop in each period.

    Those that have run longest stop. Those that cost least start, the longest off first.
    """
    on = counts > 0
    rules = fleet.rules
    for leader in np.flatnonzero(np.bincount(representative) > 1):
        group = np.flatnonzero(representative == leader)
        running = rules["was_on"][group]
        since = np.full(len(group), -1)
        for t in range(len(on)):
            rested = np.where(
                since < 0,
                t >= rules["initial_lock"][leader],
                t - since >= rules["min_down"][leader],
            )
            cost = start_cost(fleet, np.full(len(group), t), group, since.clip(0))
            stopping = np.lexsort((since, ~running))[: stops[t, leader]]
            needed = counts[t, leader] - running.sum() + len(stopping)
            starting = np.lexsort((since, cost, ~rested, running))[:needed]
            running[stopping] = False
            running[starting] = True
            since[stopping] = t
            since[starting] = t
            on[t, group] = running
    return on
