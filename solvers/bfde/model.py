"""Turns a `Problem` into what the kernels read, and schedules to and from their form."""

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.bfde.guidance import reluctance
from gridclear.solvers.bfde.randoms import Stream
from gridclear.solvers.bfde.repair import repair
from gridclear.solvers.bfde.schedule import PERIOD, SURPLUS, TOTALS, UNIT, Guide, Model
from gridclear.solvers.model.problem import CELL, Problem
from gridclear.solvers.model.segments import SEGMENT
from gridclear.solvers.model.shared import Totals

_UNDER_THE_CAP = 1 - 1e-12  # so that sums in another order still keep it
_PENALTY = 100  # times the steepest cost or price: no saving is worth a miss


def build_model(problem: Problem, prices: Totals | None = None) -> Model:
    """Idle units are added, if need be, to make up a triple."""
    count, size = problem.shape
    cells = np.zeros((count, max(size, 3)), CELL)
    cells["first"], cells["last"] = len(problem.segments), len(problem.segments) + 1
    cells["top"] = np.inf
    cells[:, :size] = problem.cells
    units = np.zeros(cells.shape[1], UNIT)
    units["share"], units["loss_row"] = 1.0, -1
    units["share"][:size] = problem.share
    units["loss_row"][problem.lossy] = np.arange(len(problem.lossy))
    periods = np.zeros(count, PERIOD)
    periods["demand"], periods["reserve"] = problem.demand_mw, problem.reserve_mw
    if prices is not None:
        periods["price"], periods["reserve_price"] = prices.power.mean(axis=1), prices.reserve
    segments = np.concatenate([problem.segments, np.zeros(1, SEGMENT)])
    cap = problem.emission_cap * _UNDER_THE_CAP
    penalty = _PENALTY * max(problem.steepest, float(np.abs(periods["price"]).max()))
    rules = problem.emission_price, cap, penalty, problem.reserve_shortage_price
    return Model(segments, cells, units, periods, problem.b, *rules)


def build_guide(problem: Problem, model: Model, best_mw: Floats, cap_price: float) -> Guide:
    padded, convex = np.zeros(model.cells.shape), np.ones(model.cells.shape, dtype=bool)
    padded[:, : problem.shape[1]], convex[:, : problem.shape[1]] = best_mw, problem.convex
    losses = np.empty(padded.shape)
    reluctance(model, padded, problem.emission_price + cap_price, losses)
    ranking = np.argsort(losses, axis=1, kind="stable")
    # Convex and other units take turns, so that a few of one kind are not lost among the rest.
    convex = np.take_along_axis(convex, ranking, axis=1)
    place = np.where(convex, convex.cumsum(axis=1), (~convex).cumsum(axis=1) - 0.5)
    place[np.take_along_axis(losses, ranking, axis=1) == np.inf] = np.inf
    return Guide(
        padded, np.take_along_axis(ranking, np.argsort(place, axis=1, kind="stable"), axis=1)
    )


def blank_schedule(model: Model) -> Floats:
    periods, units = model.cells.shape
    return np.zeros((periods, units + len(model.b) + TOTALS))


def repaired(model: Model, mw: Floats, stream: Stream) -> Floats | None:
    """`mw` in the kernels' form, within all limits and ramps, and balanced as far as it goes."""
    schedule = blank_schedule(model)
    schedule[:, : mw.shape[1]] = mw
    return schedule if repair(model, schedule, stream) else None


def unbalanced(problem: Problem, model: Model, mw: Floats, stream: Stream) -> Floats | None:
    """`mw` in the kernels' form with its imbalance left in, so that no unit has to move."""
    surplus_mw, periods = problem.surplus_mw(mw), model.periods.copy()
    periods["demand"] += surplus_mw
    schedule = repaired(model._replace(periods=periods), mw, stream)
    if schedule is not None:
        schedule[:, SURPLUS] += surplus_mw
    return schedule
