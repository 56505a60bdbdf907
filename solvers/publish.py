"""Audits an outcome and writes it as a `Result`. Nothing that fails the audit gets through."""

import math

import numpy as np

from gridclear.market.audit import audit
from gridclear.market.case import Case, Floats
from gridclear.market.series import add_series
from gridclear.market.settlement import settle
from gridclear.solvers.outcome import Outcome
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.v1.result_pb2 import Result
from gridclear.v1.solve_pb2 import STAGE_AUDIT

OPTIMAL_GAP = 1e-6


class AuditError(RuntimeError):
    """A method returned a schedule that breaks a rule."""


def publish(case: Case, problem: Problem, outcome: Outcome, run: Run) -> Result:
    run.enter(STAGE_AUDIT)
    # Far below every tolerance, and 40 MW reads as 40 rather than 39.99999999999999.
    mw, periods = problem.case_mw(outcome.mw).round(10), case.periods
    checked = audit(case, mw)
    if not checked.feasible:
        raise AuditError(f"the schedule failed its audit: {checked.violations[0].message}")
    duals = _rounded(outcome.prices.duals)
    result = Result(
        prices=duals[:periods],
        reserve_prices=duals[periods:-1],
        emission_cap_price=duals[-1],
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
        generations=run.generations,
        evaluations=run.evaluations,
        repaired_imbalance_mw=outcome.repaired_imbalance_mw,
        convergence=run.history,
    )
    result.effort.SetInParent()
    result.effort.steps.extend(run.steps)
    ids, sellers = case.units.ids, case.units.generators
    add_series(result, "generators", ids[:sellers], mw=mw[:sellers])
    add_series(result, "customers", ids[sellers:], mw=mw[sellers:])
    _state_bound(result, -run.floor * problem.hours)
    _add_notes(result, outcome)
    lost = outcome.prices.lost_opportunity
    lost_money = np.zeros(mw.shape) if lost is None else problem.unpack(lost) * problem.hours
    settle(case, mw, checked, lost_money, result)
    run.enter(STAGE_AUDIT)
    for stage, seconds in sorted(run.stage_seconds.items()):
        result.stage_times.add(stage=stage, seconds=seconds)
    result.solve_seconds = run.seconds
    return result


def _rounded(duals: Floats) -> list[float]:
    """Twelve digits, so that a price that a block sets is that block's price to the last bit."""
    return [float(f"{dual:.12g}") if abs(dual) > 1e-11 else 0.0 for dual in duals.tolist()]


def _state_bound(result: Result, bound: float) -> None:
    scale = max(abs(result.welfare), 1.0)
    # The audit's tolerance lets a schedule gain dust over every exactly feasible one.
    dust = 1e-6 + 1e-9 * (abs(result.cost) + abs(result.benefit) + scale)
    dust += 1e-6 * sum(map(abs, result.prices)) * result.period_minutes / 60
    if not math.isfinite(bound) or bound < result.welfare - dust:
        result.notes.append("No bound is stated: the numbers in this case defeat its arithmetic.")
        return
    result.welfare_bound = max(bound, result.welfare) + 0.0
    result.gap = abs(result.welfare_bound - result.welfare) / scale
    result.optimal = result.gap <= OPTIMAL_GAP


def _add_notes(result: Result, outcome: Outcome) -> None:
    for flags, note in (
        (outcome.prices.unset, "No order sets a price in period {}; it is published as 0."),
        (np.array(result.unserved_mw), "Demand is left unserved in period {}."),
        (np.array(result.surplus_mw), "Generation exceeds demand in period {}."),
    ):
        if len(periods := np.flatnonzero(flags) + 1):
            result.notes.append(note.format(", ".join(map(str, periods))))
    if not outcome.prices.converged:
        result.notes.append(
            "The prices are the best found within the run's limits. The bound holds at them, "
            "but other prices may give a lower one."
        )
