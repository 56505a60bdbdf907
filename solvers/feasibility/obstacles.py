"""Puts the causes of an infeasibility into words, as the `Obstacle` messages of its report."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from gridclear.market.case import Flags, Floats
from gridclear.market.errors import InfeasibleError
from gridclear.solvers.lp.sqp import SolvedModel
from gridclear.solvers.model.names import CAP, REQUIREMENTS, RESERVE
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.tolerances import ZERO_MW
from gridclear.v1 import result_pb2 as pb

_NAMED = 8
_PRICED = 1e-9  # of the largest dual
# When reserve falls short, by the rule that is to blame.
_ONCE = {
    pb.CAUSE_ZONES: " once the prohibited zones are kept",
    pb.CAUSE_COMMITMENT: " under any allowed unit commitment",
    pb.CAUSE_NETWORK: " once the line limits are kept",
    pb.CAUSE_STORAGE: " as no storage unit charges and discharges at once",
}


def infeasibility_error(obstacles: Sequence[pb.Obstacle], *, proven: bool) -> InfeasibleError:
    return InfeasibleError(pb.Infeasibility(proven=proven, obstacles=obstacles))


def obstacle(
    cause: pb.Cause.ValueType, t: int, units: list[str], shortfall_mw: float, text: str
) -> pb.Obstacle:
    message = f"period {t + 1}: {text}"
    return pb.Obstacle(
        cause=cause, period=t + 1, units=units, shortfall_mw=shortfall_mw, message=message
    )


def named(lead: str, ids: Sequence[str]) -> str:
    more = f" and {len(ids) - _NAMED} more" if len(ids) > _NAMED else ""
    return f"{lead}{', '.join(ids[:_NAMED])}{more}" if ids else ""


def unit_ids(problem: Problem, chosen: Flags) -> list[str]:
    return [problem.ids[i] for i in np.flatnonzero(chosen & problem.has_account)]


def zoned(problem: Problem) -> list[str]:
    return unit_ids(problem, problem.has_zones().sum(axis=0) > 0)


def order_limits(problem: Problem) -> tuple[Floats, Floats]:
    s = problem.segments
    unit_periods = problem.unit_periods
    return s["lo"][unit_periods["first"]] * ~problem.discrete, s["hi"][unit_periods["last"] - 1]


def obstacles_in(solved: SolvedModel, cause: pb.Cause.ValueType) -> Iterator[pb.Obstacle]:
    """What the solution of an elastic model violates, blamed on a cause."""
    model = solved.model
    z = solved.solution.z
    problem = solved.model.problem
    short_mw, excess_mw = z[model.imbalances].reshape(2, *problem.grid.load_mw.shape)
    shared = problem.shared
    violations = np.zeros(len(problem.shared))
    violations[shared.violation_price < np.inf] = z[model.shortfalls]
    rows = shared.rows_of(RESERVE)
    reserve_mw = np.bincount(shared.period[rows], violations[rows], len(short_mw))
    for t, bus_imbalance_mw in enumerate(short_mw - excess_mw):
        if cause == pb.CAUSE_NETWORK and np.abs(bus_imbalance_mw).max() > ZERO_MW:
            yield _on_the_grid(solved, t, bus_imbalance_mw)
        elif np.abs(bus_imbalance_mw).max() > ZERO_MW:
            imbalance_mw = float(bus_imbalance_mw.sum())
            yield _off_balance(
                solved,
                cause,
                t,
                imbalance_mw if abs(imbalance_mw) > ZERO_MW else bus_imbalance_mw.max(),
            )
        elif reserve_mw[t] > ZERO_MW:
            yield _short_of_reserve(problem, cause, t, float(reserve_mw[t]))
        else:
            yield from _short_of_requirements(problem, cause, t, violations)
    if (excess := float(violations[shared.rows_of(CAP)].sum())) > ZERO_MW:
        text = f"the cleanest schedule is {excess * problem.hours:.6g} over the emission cap"
        yield pb.Obstacle(cause=pb.CAUSE_CAP, shortfall_mw=excess * problem.hours, message=text)


def _short_of_requirements(
    problem: Problem, cause: pb.Cause.ValueType, t: int, violations: Floats
) -> Iterator[pb.Obstacle]:
    shared = problem.shared
    once = _ONCE.get(cause, "")
    for row in np.arange(len(shared))[shared.rows_of(REQUIREMENTS)].tolist():
        if shared.period[row] != t or violations[row] <= ZERO_MW:
            continue
        alone = shared.prices(np.arange(len(shared)) == row)
        name = problem.grid.requirement_ids[int(alone.awards[t].argmax())]
        counts = problem.products.prices(alone)[:, t].any(axis=0) if problem.products else False
        units = unit_ids(problem, problem.holds_products[t] & counts)
        text = f"the reserve requirement {name} is {violations[row]:.6g} MW short of the"
        text += f" {shared.demand[row]:g} MW that must be held{once}"
        lead = "; the offers, ramps and spare capacity of these units give no more: "
        text += named(lead, units) or "; no unit both offers it and can deliver it"
        found = obstacle(cause if once else pb.CAUSE_RESERVE, t, units, violations[row], text)
        found.requirement = name
        yield found


def _short_of_reserve(
    problem: Problem, cause: pb.Cause.ValueType, t: int, short_mw: float
) -> pb.Obstacle:
    once = _ONCE.get(cause, "")
    text = f"spinning reserve is {short_mw:.6g} MW short of {problem.reserve_mw[t]:g} MW{once}"
    units = unit_ids(problem, problem.unit_periods["reserve_limit"][t] > 0)
    return obstacle(cause if once else pb.CAUSE_RESERVE, t, units, short_mw, text)


def _off_balance(
    solved: SolvedModel, cause: pb.Cause.ValueType, t: int, imbalance_mw: float
) -> pb.Obstacle:
    problem = solved.model.problem
    away_from_limit = (
        np.abs(order_limits(problem)[int(imbalance_mw > 0)][t] - solved.mw[t]) > ZERO_MW
    )
    limits, units = {
        pb.CAUSE_ZONES: ("prohibited zones", problem.has_zones().any(axis=0)),
        pb.CAUSE_STORAGE: ("state-of-charge limits", problem.stateful),
        pb.CAUSE_COMMITMENT: ("commitment, ramp or state-of-charge limits", away_from_limit),
    }.get(cause, ("ramp limits", away_from_limit))
    ids = unit_ids(problem, units)
    side = "short of" if imbalance_mw > 0 else "above"
    text = f"the {limits}{named(' of ', ids)} leave supply {abs(imbalance_mw):.6g} MW {side} demand"
    return obstacle(
        pb.CAUSE_RAMPS if cause == pb.CAUSE_RESERVE else cause, t, ids, imbalance_mw, text
    )


def _on_the_grid(solved: SolvedModel, t: int, imbalance_mw: Floats) -> pb.Obstacle:
    """Names the buses that cannot balance, and the lines and links whose limits have a price."""
    problem = solved.model.problem
    duals = solved.duals
    grid = problem.grid
    side = 1 if imbalance_mw.max() > ZERO_MW else -1
    stuck = side * imbalance_mw > ZERO_MW
    least = _PRICED * np.abs(duals).max()
    total_mw = float(imbalance_mw[stuck].sum())
    prices = problem.shared.prices(duals)
    lines = [
        line for line in problem.shared.binding(duals * (duals > least)) if line.period == t + 1
    ]
    full = np.abs(problem.injection @ prices.power[t]) > least
    links = [problem.ids[i] for i in np.flatnonzero(full & problem.is_link)]
    if not lines:
        stuck = np.isin(grid.island[t], grid.island[t, stuck])
        loaded = stuck & (side * grid.load_mw[t] > 0)
        stuck = loaded if loaded.any() else stuck
    buses = grid.bus_ids(np.flatnonzero(stuck))
    amount = "short" if side > 0 else "in excess"
    why = named("within the limit of ", _limits(lines) + links)
    why = why or "as no line joins it to the other buses"
    found = obstacle(
        pb.CAUSE_NETWORK,
        t,
        [],
        total_mw,
        f"supply{named(' at bus ', buses)} is {abs(total_mw):.6g} MW {amount}, {why}",
    )
    found.buses.extend(buses)
    return _with_lines(found, lines, links)


def _limits(lines: Sequence[pb.BindingLine]) -> list[str]:
    after = (line.contingency and f" after the loss of {line.contingency}" for line in lines)
    return list(dict.fromkeys(line.line + loss for line, loss in zip(lines, after, strict=True)))


def _with_lines(
    found: pb.Obstacle, lines: Sequence[pb.BindingLine], links: Sequence[str] = ()
) -> pb.Obstacle:
    found.lines.extend(dict.fromkeys([*(line.line for line in lines), *links]))
    found.contingency = next((line.contingency for line in lines if line.contingency), "")
    return found


def loops(overloaded: Sequence[pb.BindingLine]) -> Iterator[pb.Obstacle]:
    """For limits, in the order of their periods, that contradict each other."""
    for period, group in groupby(overloaded, lambda line: line.period):
        lines = list(group)
        text = (
            f"no flows keep the limits{named(' of ', _limits(lines))}, whatever enters at the "
            "buses: phase shifts or angle limits drive too much power through them"
        )
        yield _with_lines(obstacle(pb.CAUSE_NETWORK, period - 1, [], 0.0, text), lines)


def unmet_balance(problem: Problem, mw: Floats) -> list[pb.Obstacle]:
    """What the best attempt still violates, when nothing is proven."""
    units = zoned(problem)
    cause = pb.CAUSE_ZONES if units else pb.CAUSE_UNSPECIFIED
    zones = named(", given the prohibited zones of ", units)
    return [
        obstacle(
            cause,
            t,
            units,
            -imbalance,
            f"the best attempt is {abs(imbalance):.6g} MW off balance{zones}",
        )
        for t, imbalance in enumerate(problem.surplus_mw(mw).tolist())
        if abs(imbalance) > ZERO_MW
    ]


def cap_error(problem: Problem, cleanest: Floats, *, proven: bool) -> InfeasibleError:
    emitted = problem.rates(cleanest)[1] * problem.hours
    least = float(emitted.sum())
    cap = problem.emission_cap * problem.hours
    text = (
        f"the cleanest schedule emits {least:.8g}, which is {least - cap:.6g} over the emission cap"
    )
    units = unit_ids(problem, (emitted != 0).sum(axis=0) > 0)
    found = pb.Obstacle(cause=pb.CAUSE_CAP, units=units, shortfall_mw=least - cap, message=text)
    return infeasibility_error([found], proven=proven)
