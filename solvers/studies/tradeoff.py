"""The Pareto front of welfare and emission, by the ε-constraint method: a falling emission cap.

Source: `EpsilonConstraint.jl` in MultiObjectiveAlgorithms.jl.
"""

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from gridclear.market.audit import verify
from gridclear.market.case import Case
from gridclear.market.errors import InfeasibleError, InvalidInputError
from gridclear.solvers.clearing import clear
from gridclear.v1 import case_pb2
from gridclear.v1.result_pb2 import Frontier, FrontierPoint, Result
from gridclear.v1.solve_pb2 import Progress, SolveOptions

MAX_POINTS = 1_000
_CAP_ROOM = 1e-7  # above the least emission, since a cap on the very edge has no finite price
_SAME_WELFARE = 1e-9  # relative


def frontier(
    case: Case,
    options: SolveOptions | None = None,
    *,
    points: int = 11,
    executor: Executor | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Frontier:
    """Trace the Pareto front of welfare and emission by clearing under a falling emission cap.

    The case's own emission price and cap are set aside.

    Args:
        case: The case to study.
        options: The solver, seed and limits, which apply to each point.
        points: The most points to return, from 2 to 1,000.
        executor: Where to run the BF-DE populations, such as a `ClusterPool`.
        progress: A function that is called with the state of each solve as it advances.

    Returns:
        The non-dominated schedules, from the highest welfare to the lowest emission.

    Raises:
        InvalidInputError: `points` or the options are invalid, or the solver cannot clear the case.
        InfeasibleError: No feasible schedule was found, even without a cap.
        TimeLimitError: A strict time limit passed before a point had a feasible schedule.
    """
    if not 2 <= points <= MAX_POINTS:
        raise InvalidInputError.at("points", f"must be from 2 to {MAX_POINTS:,}, not {points}")
    message = case.to_message()
    message.emission_price = 0.0
    message.ClearField("emission_cap")
    free = Case.from_message(message)

    def point(variant: Case) -> FrontierPoint:
        return _point(free, clear(variant, options, progress=progress, executor=executor))

    found = [point(free)]
    if case.units.emission.any():
        cleanest = point(_emission_only(free))
        # Caps, unlike weights, also reach the hollows of a non-convex frontier.
        caps = np.linspace(found[0].emission, cleanest.emission * (1 + _CAP_ROOM), points)[1:]
        for cap in caps[(caps < found[0].emission) & (caps >= 0)]:
            message.emission_cap = cap
            try:
                found.append(point(Case.from_message(message)))
            except InfeasibleError:
                continue  # a method without a feasible start can fail under a tight cap
        if min(p.emission for p in found) > cleanest.emission + 2 * _CAP_ROOM * abs(
            cleanest.emission
        ):
            found.append(cleanest)
    return Frontier(points=_non_dominated(found))


def _point(case: Case, result: Result) -> FrontierPoint:
    audit = verify(case, result)
    schedules = ("generators", "customers", "storages", "buses", "lines", "links", "reserve_awards")
    point = FrontierPoint(
        welfare=audit.welfare,
        cost=audit.cost,
        emission=audit.emission,
        **{name: getattr(result, name) for name in schedules},
    )
    for priced in (*point.buses, *point.reserve_awards):
        priced.ClearField("prices")  # they belong to a market with other costs or a cap
    return point


def _emission_only(case: Case) -> Case:
    message = case.to_message()
    orders: list[case_pb2.Offer | case_pb2.Bid] = [*message.offers, *message.bids]
    for order, max_mw in zip(orders, case.book.max_mw, strict=True):
        order.ClearField("curves")
        order.ClearField("blocks")
        order.max_mw = max_mw
        order.blocks.add(mw=max_mw)
    for offer in message.offers:
        offer.no_load_cost = 0.0
        offer.ClearField("startup_costs")
        offer.ClearField("shutdown_cost")
    for storage in message.storage_offers:
        storage.charge_price = storage.discharge_price = 0.0
    for block in (block for offer in message.reserve_offers for block in offer.blocks):
        block.price = 0.0
    message.emission_price = 1.0
    return Case.from_message(message)


def _non_dominated(points: list[FrontierPoint]) -> list[FrontierPoint]:
    kept: list[FrontierPoint] = []
    for point in sorted(points, key=lambda p: (p.emission, -p.welfare)):
        if not kept or point.welfare > kept[-1].welfare + _SAME_WELFARE * abs(point.welfare):
            kept.append(point)
    return kept[::-1]
