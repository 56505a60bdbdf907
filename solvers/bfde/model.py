"""Turns a `Problem` into what the kernels read, and schedules to and from their form."""

import numpy as np

from gridclear.market.case import Floats, Ints
from gridclear.solvers.bfde.guidance import moving_costs
from gridclear.solvers.bfde.random_stream import Stream
from gridclear.solvers.bfde.repair import repair
from gridclear.solvers.bfde.schedule import PERIOD, SEARCH_UNIT, SURPLUS, TOTALS, Guide, Model
from gridclear.solvers.bfde.side_rows import side_rows
from gridclear.solvers.bfde.storage_values import storage_values
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.shared import Totals
from gridclear.solvers.units.storage import STORAGE, Storage

_UNDER_THE_CAP = 1 - 1e-12  # so that sums in another order still keep it
_PENALTY = 100  # times the steepest cost or price, so that no saving is worth a violation
_TRIPLE = 3
_MANY_IMBALANCES = 16
_NEAR = 0.1  # of a typical price


def build_model(
    problem: Problem, prices: Totals | None = None, around_mw: Floats | None = None
) -> Model:
    """Idle units are added, if need be, to make up a triple."""
    count, size = problem.shape
    unit_periods = np.repeat(problem.off_record(), count * max(size, _TRIPLE)).reshape(count, -1)
    unit_periods[:, :size] = problem.unit_periods
    storages = next(
        (kind.storages for kind in problem.kinds if isinstance(kind, Storage)), np.zeros(0, STORAGE)
    )
    units = np.zeros(unit_periods.shape[1], SEARCH_UNIT)
    units["delivery_factor"] = 1.0
    units["loss_row"] = -1
    units["storage"] = -1
    units["delivery_factor"][:size] = problem.delivery_factor
    units["loss_row"][problem.lossy] = np.arange(len(problem.lossy))
    units["storage"][storages["unit"]] = np.arange(len(storages))
    units["next_twin"][:size] = _next_twins(problem)
    periods = np.zeros(count, PERIOD)
    unit_prices = np.zeros(unit_periods.shape)
    periods["demand"] = problem.demand_mw
    periods["reserve"] = problem.reserve_mw
    if prices is not None:
        periods["price"] = prices.power[:, : problem.shared.layout.buses].mean(axis=1)
        periods["reserve_price"] = prices.reserve
        unit_prices[:, :size] = prices.power @ problem.injection.T
    factors, needs = side_rows(problem, len(units), around_mw)
    kept = len(units)
    if prices is not None and around_mw is not None:
        kept = max(_needed_units(problem, unit_prices[:, :size], around_mw), _TRIPLE)
    return Model(
        problem.segments,
        unit_periods[:, :kept].copy(),
        units[:kept],
        periods,
        problem.b,
        unit_prices[:, :kept].copy(),
        factors[:, :kept].copy(),
        needs,
        storages,
        ramps_limit_reserve=problem.ramps_limit_reserve,
        emission_price=problem.emission_price,
        emission_cap=problem.emission_cap * _UNDER_THE_CAP,
        penalty=_PENALTY * max(problem.steepest, float(np.abs(unit_prices).max())),
        short_reserve_price=problem.reserve_shortage_price,
    )


def _next_twins(problem: Problem) -> Ints:
    """Among the units that are always on, and whose costs are not convex."""
    periods, size = problem.shape
    plain = ~(problem.convex.all(axis=0) | problem.discrete | problem.stateful)
    plain[problem.lossy] = False
    twins = np.zeros(size, np.int64)
    latest = dict[bytes, int]()
    for i in np.flatnonzero(plain).tolist():
        limits = problem.unit_periods[:, i].copy()
        limits["first"] = limits["last"] = 0
        segments = problem.segments_of(i + size * np.arange(periods)).segments
        traits = (
            limits,
            segments,
            np.array([problem.units[name][i] for name in ("bus", "meter", "b0")]),
        )
        key = b"".join(part.tobytes() for part in traits)
        if key in latest:
            twins[latest[key]] = i
        latest[key] = i
    return twins


def _needed_units(problem: Problem, prices: Floats, mw: Floats) -> int:
    """Shedding and spill come last. On a grid they are so many that they would take most trials.

    So there they are left out if they are unused, and far from the prices.
    """
    if problem.is_imbalance.sum() < _MANY_IMBALANCES:
        return problem.shape[1]
    costs = problem.segments["c1"][problem.unit_periods["first"]]
    is_near = (np.abs(costs - prices) < _NEAR * problem.price_scale) & (problem.hi > problem.lo)
    needed = ~problem.is_imbalance | (is_near | (mw != 0)).any(axis=0)
    return int(np.flatnonzero(needed).max(initial=0)) + 1


def storage_relaxed_models(problem: Problem, model: Model) -> list[Model]:
    """For each storage unit, the model in which it offers at the value of its energy."""
    kind = next((kind for kind in problem.kinds if isinstance(kind, Storage)), None)
    if kind is None:
        return [model]
    segments = model.segments.copy()
    models = []
    values = storage_values(problem, kind, model.prices[:, kind.units])
    for end, rate in (("first", "charging"), ("last", "discharging")):
        rows = problem.unit_periods[end][:, kind.units] - (end == "last")
        own = (segments["hi"][rows] > 0) == (end == "last")
        segments["c1"][rows[own]] += (values * kind.storages[rate])[own]
    for k, unit in enumerate(kind.storages["unit"]):
        units = model.units.copy()
        units["storage"][unit] = -1
        models.append(
            model._replace(segments=segments, units=units, storages=model.storages[k : k + 1])
        )
    return models


def build_guide(problem: Problem, model: Model, best_mw: Floats, cap_price: float) -> Guide:
    padded = np.zeros(model.unit_periods.shape)
    convex = np.ones(model.unit_periods.shape, dtype=bool)
    size = min(problem.shape[1], len(model.units))
    padded[:, :size] = best_mw[:, :size]
    convex[:, :size] = problem.convex[:, :size]
    costs = np.empty(padded.shape)
    moving_costs(model, padded, problem.emission_price + cap_price, costs)
    costs[:, model.storages["unit"]] = 0.0  # its energy is worth the same elsewhere
    ranking = np.argsort(costs, axis=1, kind="stable")
    # Convex and other units take turns, so that a few of one kind are not lost among the rest.
    convex = np.take_along_axis(convex, ranking, axis=1)
    place = np.where(convex, convex.cumsum(axis=1), (~convex).cumsum(axis=1) - 0.5)
    place[np.take_along_axis(costs, ranking, axis=1) == np.inf] = np.inf
    return Guide(
        padded, np.take_along_axis(ranking, np.argsort(place, axis=1, kind="stable"), axis=1)
    )


def blank_schedule(model: Model) -> Floats:
    periods, units = model.unit_periods.shape
    return np.zeros(
        (periods, units + len(model.b) + model.needs.shape[1] + len(model.storages) + TOTALS)
    )


def repaired(model: Model, mw: Floats, stream: Stream) -> Floats | None:
    """`mw` in the kernels' form, within all limits and ramps, and balanced as far as it goes."""
    schedule = blank_schedule(model)
    size = min(mw.shape[1], len(model.units))
    schedule[:, :size] = mw[:, :size]
    return schedule if repair(model, schedule, stream) else None


def unbalanced(problem: Problem, model: Model, mw: Floats, stream: Stream) -> Floats | None:
    """`mw` in the kernels' form with its imbalance left in, so that no unit has to move."""
    surplus_mw = problem.surplus_mw(mw * (np.arange(mw.shape[1]) < len(model.units)))
    periods = model.periods.copy()
    periods["demand"] += surplus_mw
    schedule = repaired(model._replace(periods=periods), mw, stream)
    if schedule is not None:
        schedule[:, SURPLUS] += surplus_mw
    return schedule
