"""Audits an outcome and writes it as a `Result`. Nothing that fails the audit gets through."""

import math
from functools import partial

import numpy as np

from gridclear.market.audit import TOLERANCE_MW, Audit, audit
from gridclear.market.audit.dispatch import Dispatch
from gridclear.market.case import Case, Flags, Floats
from gridclear.market.results.writing import (
    add_notes,
    write_prices,
    write_reserve_prices,
    write_schedules,
)
from gridclear.market.settlement import settle
from gridclear.solvers.best_response import running_less
from gridclear.solvers.feasibility.obstacles import named
from gridclear.solvers.model.on_off import committed
from gridclear.solvers.model.outcome import Outcome
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.tolerances import ROUNDING
from gridclear.solvers.run import Run
from gridclear.solvers.run.progress import OPTIMAL_GAP
from gridclear.v1.result_pb2 import Result
from gridclear.v1.solve_pb2 import (
    STAGE_AUDIT,
    STOP_REASON_GAP_CLOSED,
    STOP_REASON_STALLED,
    STOP_REASON_TIME_LIMIT,
)

# Schedules are rounded far below every tolerance, so that 40 MW does not read as 39.99999999999999.
# That is left out where it would move welfare by more than the second, relative to its size.
_DECIMALS = 10
_ROUNDING_EFFECT = 1e-9
# With these, a price that a block sets is that block's price to the last bit.
_PRICE_DIGITS = 12
_NO_PRICE = 1e-12
_SUMS_TOLERANCE = 1e-9  # by which the solver's and the audit's sums may differ


class AuditError(RuntimeError):
    """A method returned a schedule that breaks a rule."""


def _lost_opportunity(problem: Problem, outcome: Outcome) -> Floats | None:
    """In money, by account and period. None if it is not known."""
    if (lost := outcome.prices.lost_opportunity) is not None:
        return problem.unpack(lost * problem.hours)
    return None if outcome.prices.merit_order_only else problem.unpack(0 * outcome.mw)


def publish(case: Case, problem: Problem, outcome: Outcome, run: Run) -> Result:
    run.enter(STAGE_AUDIT)
    dispatch, checked = _audited(case, problem, outcome, -run.progress.cost * problem.hours)
    prices = problem.shared.prices(outcome.prices.duals)
    usual = min(problem.price_scale, 10.0)
    result = Result(
        binding_lines=problem.shared.binding(
            outcome.prices.duals * (np.abs(outcome.prices.duals) > _NO_PRICE * usual)
        ),
        reserve_prices=_rounded(prices.reserve, usual).tolist(),
        emission_cap_price=float(_rounded(-prices.emission, usual)[0]),
        loss_mw=checked.loss_mw,
        unserved_mw=checked.unserved_mw,
        surplus_mw=checked.surplus_mw,
        welfare=checked.welfare,
        benefit=checked.benefit,
        cost=checked.cost,
        emission=checked.emission,
        imbalance_cost=checked.imbalance_cost,
        period_minutes=case.period_minutes,
        solver=run.options.solver or "auto",
        seed=run.options.seed,
        stage=outcome.stage,
        stop_reason=outcome.stop_reason,
        generations=run.progress.generations,
        evaluations=run.progress.evaluations,
        repaired_imbalance_mw=outcome.repaired_imbalance_mw,
        convergence=run.progress.history,
        effort=run.replay.recorded,
        plan=run.plan,
    )
    write_schedules(case, dispatch, checked, result)
    write_prices(case, checked, _rounded(prices.power, usual).T[problem.grid.place], result)
    requirement_prices = _rounded(prices.awards, usual).T[np.argsort(problem.grid.requirements)]
    write_reserve_prices(case, checked, requirement_prices, result)
    _state_bound(result, -run.progress.lower_bound * problem.hours)
    result.prices_converged = outcome.prices.converged
    dual_gap = max(outcome.prices.dual_gap, 0.0) * problem.hours
    result.price_gap = dual_gap / max(abs(result.welfare), 1.0)
    if case.reserve_shortage_price is not None:
        result.reserve_shortage_mw.extend(checked.reserve_shortage_mw)
    closed = result.optimal or result.gap <= run.progress.gap_tolerance
    if result.stop_reason == STOP_REASON_GAP_CLOSED and not closed:
        result.stop_reason = STOP_REASON_STALLED
    add_notes(case, checked, result)
    _add_notes(result, problem, outcome)
    if run.replay.has_diverged:
        result.notes.append(
            "This run does not repeat the one that its effort came from. A replay needs the same "
            "case, options and release of gridclear."
        )
    less = partial(running_less, case, problem=problem)
    settle(case, dispatch, checked, _lost_opportunity(problem, outcome), result, less)
    run.enter(STAGE_AUDIT)
    for stage, seconds in sorted(run.progress.stage_seconds.items()):
        result.stage_times.add(stage=stage, seconds=seconds)
    result.solve_seconds = run.budget.seconds
    return result


def dispatch_of(
    case: Case, problem: Problem, mw: Floats, on: Flags | None, decimals: int | None = None
) -> Dispatch:
    """A schedule and its awards as the case states them, rounded to any `decimals`."""

    def rounded(values: Floats) -> Floats:
        return values if decimals is None else values.round(decimals)

    award_mw = None
    if products := problem.products:
        awards = products.best_awards(committed(problem, on), mw, shares_ties=True)
        award_mw = rounded(products.unpack(awards.mw))
    mw = rounded(mw)
    units = len(case.units.ids)
    accounts_mw = problem.case_mw(mw)
    others = {name: part for kind in problem.kinds for name, part in kind.decisions(mw).items()}
    running = None if on is None else problem.unpack(on)[:units]
    return Dispatch(accounts_mw[:units], running, accounts_mw[units:], award_mw=award_mw, **others)


def _audited(
    case: Case, problem: Problem, outcome: Outcome, welfare: float
) -> tuple[Dispatch, Audit]:
    rounded = dispatch_of(case, problem, outcome.mw, outcome.on, _DECIMALS)
    checked = audit(case, rounded)
    off = abs(checked.welfare - welfare)
    if off > _ROUNDING_EFFECT * max(abs(welfare), 1.0) or not checked.feasible:
        unrounded = dispatch_of(case, problem, outcome.mw, outcome.on)
        plain = audit(case, unrounded)
        if plain.feasible and (abs(plain.welfare - welfare) < off or not checked.feasible):
            return unrounded, plain
    if not checked.feasible:
        raise AuditError(f"the schedule failed its audit: {checked.violations[0].message}")
    return rounded, checked


def _rounded(prices: Floats, usual: float) -> Floats:
    digits = [float(f"{price:.{_PRICE_DIGITS}g}") for price in prices.ravel().tolist()]
    return np.where(np.abs(prices) > _NO_PRICE * usual, np.reshape(digits, prices.shape), 0.0)


def _state_bound(result: Result, bound: float) -> None:
    scale = max(abs(result.welfare), 1.0)
    result.gap = math.inf
    # The audit's tolerance lets a schedule gain a trifle over every exactly feasible one.
    turnover = abs(result.cost) + abs(result.benefit) + result.imbalance_cost + scale
    series = [
        result.prices,
        result.reserve_prices,
        *(r.prices for r in result.reserve_requirements),
    ]
    priced = 1 + sum(abs(price) for own in series for price in own) * result.period_minutes / 60
    tolerance = _SUMS_TOLERANCE * turnover + TOLERANCE_MW * priced
    if bound == math.inf and result.stop_reason == STOP_REASON_TIME_LIMIT:
        result.notes.append("No bound is stated: the time limit came before one was proven.")
        return
    if not math.isfinite(bound) or bound < result.welfare - tolerance:
        result.notes.append("No bound is stated: numerical error in this case prevents a proof.")
        return
    result.welfare_bound = (
        bound + 0.0 if bound > result.welfare + ROUNDING * turnover else result.welfare
    )
    result.gap = abs(result.welfare_bound - result.welfare) / scale
    result.optimal = result.gap <= OPTIMAL_GAP


def _add_notes(result: Result, problem: Problem, outcome: Outcome) -> None:
    if len(periods := np.flatnonzero(outcome.prices.unset.any(axis=1)) + 1):
        listed = ", ".join(map(str, periods))
        if buses := problem.grid.bus_ids(np.flatnonzero(outcome.prices.unset.any(axis=0))):
            listed += named(", at bus ", buses)
        result.notes.append(f"No order sets a price in period {listed}; it is published as 0.")
    result.notes.extend(note for note in (outcome.note, outcome.prices.note) if note)
    if not (outcome.prices.converged or outcome.prices.note):
        result.notes.append(
            "The prices have not converged. They are the best that were found, and other prices "
            "may leave lower lost opportunity costs."
        )
