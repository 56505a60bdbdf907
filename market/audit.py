"""Checks any schedule against a case and recomputes its totals. It shares no code with a solver."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridclear.market import valuation
from gridclear.market.case import Case, Floats
from gridclear.market.errors import Fault, InvalidInputError
from gridclear.v1.result_pb2 import Result

TOLERANCE_MW = 1e-6
_CAP_TOLERANCE = 1e-9


class Violation(NamedTuple):
    """One broken rule. `period` is 0 for the horizon, `unit` is empty for the whole market."""

    rule: str  # limit, zone, ramp, balance, reserve or cap
    period: int
    unit: str
    amount: float  # MW beyond the rule; for the cap, emission
    message: str


@dataclass(frozen=True, eq=False)
class Audit:
    """A schedule's violations and its recomputed totals."""

    violations: tuple[Violation, ...]
    welfare: float
    benefit: float
    cost: float
    emission: float
    imbalance_cost: float
    loss_mw: Floats = field(repr=False)
    unserved_mw: Floats = field(repr=False)
    surplus_mw: Floats = field(repr=False)
    # Each unit's cost or benefit, and its emission, over each period.
    unit_value: Floats = field(repr=False)
    unit_emission: Floats = field(repr=False)
    reserve_shortage_mw: Floats = field(repr=False, default_factory=lambda: np.zeros(0))

    @property
    def feasible(self) -> bool:
        return not self.violations


def verify(case: Case, result: Result, tolerance_mw: float = TOLERANCE_MW) -> Audit:
    """Audit the `generators` and `customers` schedules of a result from any tool."""
    return audit(case, schedule_mw(case, result), tolerance_mw)


def schedule_mw(case: Case, result: Result) -> Floats:
    """A result's schedules as one array (unit, period), in the order of the case."""
    ids, sellers = case.units.ids, case.units.generators
    mw, faults = np.zeros((len(ids), case.periods)), []
    for name, rows in (("generators", range(sellers)), ("customers", range(sellers, len(ids)))):
        missing = {ids[row]: row for row in rows}
        for k, entry in enumerate(getattr(result, name)):
            row = missing.pop(entry.id, None)
            if row is None:
                problem = f"{entry.id!r} is listed twice or is not among the case's {name}"
                faults.append(Fault(f"{name}[{k}].id", problem))
            elif len(entry.mw) != case.periods:
                problem = f"has {len(entry.mw)} values for {case.periods} periods"
                faults.append(Fault(f"{name}[{k}].mw", problem))
            else:
                mw[row] = entry.mw
                if not (np.abs(mw[row]) < 1e100).all():
                    faults.append(Fault(f"{name}[{k}].mw", "holds a value that is not finite"))
        faults += [Fault(name, f"there is no schedule for {unit_id!r}") for unit_id in missing]
    if faults:
        raise InvalidInputError(faults)
    return mw


def sheddable_mw(case: Case) -> Floats:
    """The most that may go unserved in each period: the demand that no price can turn away."""
    if case.shortage_price is None:
        return np.zeros(case.periods)
    firm_mw = valuation.order_limits_mw(case)[0][case.units.generators :].sum(axis=0)
    return np.asarray(np.maximum(case.load_mw + firm_mw, 0.0) + max(case.losses.b00, 0.0))


def audit(case: Case, mw: Floats, tolerance_mw: float = TOLERANCE_MW) -> Audit:
    """Audit power shaped (unit, period), generators first."""
    sellers, hours = case.units.generators, case.period_hours
    loss_mw = case.losses.loss_mw(mw)
    excess_mw = mw[:sellers].sum(axis=0) - mw[sellers:].sum(axis=0) - case.load_mw - loss_mw
    beyond_dust_mw = np.where(np.abs(excess_mw) > tolerance_mw, excess_mw, 0.0)
    unserved_mw = np.clip(-beyond_dust_mw, 0.0, sheddable_mw(case)) + 0.0
    surplus_mw = np.maximum(beyond_dust_mw, 0.0) * (case.surplus_price is not None)
    missing_reserve_mw = _missing_reserve_mw(case, mw, tolerance_mw)
    reserve_shortage_mw = missing_reserve_mw * (case.reserve_shortage_price is not None)
    imbalance_cost = hours * float(
        (case.shortage_price or 0.0) * unserved_mw.sum()
        + abs(case.surplus_price or 0.0) * surplus_mw.sum()
        + (case.reserve_shortage_price or 0.0) * reserve_shortage_mw.sum()
    )
    value = hours * valuation.hourly_value(case, mw)
    emitted = hours * valuation.hourly_emission(case, mw)
    cost, benefit = float(value[:sellers].sum()), float(value[sellers:].sum())
    emission = float(emitted.sum())
    return Audit(
        violations=(
            *_unit_violations(case, mw, tolerance_mw),
            *_balance_violations(excess_mw + unserved_mw - surplus_mw, tolerance_mw),
            *_reserve_violations(missing_reserve_mw - reserve_shortage_mw),
            *_cap_violations(case, emission),
        ),
        welfare=benefit - cost - case.emission_price * emission - imbalance_cost,
        benefit=benefit,
        cost=cost,
        emission=emission,
        imbalance_cost=imbalance_cost,
        loss_mw=loss_mw,
        unserved_mw=unserved_mw,
        surplus_mw=surplus_mw,
        unit_value=value,
        unit_emission=emitted,
        reserve_shortage_mw=reserve_shortage_mw,
    )


def _unit_violations(case: Case, mw: Floats, tolerance_mw: float) -> Iterator[Violation]:
    on = case.book.order_at >= 0
    min_mw, max_mw = valuation.order_limits_mw(case)
    slack_up, slack_down = valuation.ramp_slack_mw(case, mw)
    depth = np.zeros(mw.shape)
    for i, zones in enumerate(case.units.zones_mw):
        for from_mw, to_mw in zones:
            depth[i] = np.maximum(depth[i], np.minimum(mw[i] - from_mw, to_mw - mw[i]) * on[i])
    for rule, excess, what in (
        ("limit", np.abs(mw) * ~on, "from 0, though it has no order"),
        ("limit", (min_mw - mw) * on, "below its min_mw"),
        ("limit", (mw - max_mw) * on, "above its max_mw"),
        ("zone", depth, "inside a prohibited zone"),
        ("ramp", -slack_up, "beyond its ramp up"),
        ("ramp", -slack_down, "beyond its ramp down"),
    ):
        # Written so that NaN fails.
        for i, t in np.argwhere(~(excess <= tolerance_mw)).tolist():
            unit, amount = case.units.ids[i], float(excess[i, t])
            message = f"period {t + 1}: {unit} at {mw[i, t]:.6g} MW is {amount:.6g} MW {what}"
            yield Violation(rule, t + 1, unit, amount, message)


def _balance_violations(excess_mw: Floats, tolerance_mw: float) -> Iterator[Violation]:
    for t in np.flatnonzero(~(np.abs(excess_mw) <= tolerance_mw)).tolist():
        amount, side = abs(float(excess_mw[t])), "short of" if excess_mw[t] < 0 else "above"
        message = f"period {t + 1}: generation is {amount:.6g} MW {side} demand plus loss"
        yield Violation("balance", t + 1, "", amount, message)


def _missing_reserve_mw(case: Case, mw: Floats, tolerance_mw: float) -> Floats:
    if not case.reserve_mw.any():
        return np.zeros(case.periods)
    short_mw = case.reserve_mw - valuation.held_reserve_mw(case, mw).sum(axis=0)
    return np.where((short_mw > tolerance_mw) & (case.reserve_mw > 0), short_mw, 0.0)


def _reserve_violations(short_mw: Floats) -> Iterator[Violation]:
    for t in np.flatnonzero(short_mw).tolist():
        message = f"period {t + 1}: reserve is {short_mw[t]:.6g} MW short"
        yield Violation("reserve", t + 1, "", float(short_mw[t]), message)


def _cap_violations(case: Case, emission: float) -> Iterator[Violation]:
    cap = case.emission_cap
    if cap is not None and emission > cap * (1 + _CAP_TOLERANCE):
        message = f"emission is {emission - cap:.6g} over the cap of {cap:g}"
        yield Violation("cap", 0, "", emission - cap, message)
