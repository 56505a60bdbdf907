"""Checks any schedule against a case and recomputes its totals. It shares no code with a solver."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gridclear.market.audit import reserves, transitions, valuation
from gridclear.market.audit.balance import check_balance
from gridclear.market.audit.dispatch import Dispatch, FullDispatch, complete, read_dispatch
from gridclear.market.audit.dispatch import schedule_mw as schedule_mw
from gridclear.market.audit.shedding import customers_unserved_mw
from gridclear.market.audit.violations import Violation as Violation
from gridclear.market.audit.violations import beyond
from gridclear.market.case import Case, Flags, Floats
from gridclear.v1.result_pb2 import Result

TOLERANCE_MW = 1e-6
_CAP_TOLERANCE = 1e-9  # relative to the emission cap


def _empty() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Audit:
    """The rules that a schedule breaks, and its totals as recomputed from the case.

    Money is in the case's currency, and emission in the unit of its emission curves. Along a
    `unit` axis come the case's generators, then its customers. A case without a network has one
    bus.

    Attributes:
        violations: Every broken rule.
        welfare: Benefit less cost, emission charges and imbalance cost, over the horizon.
        benefit: Value of the accepted bids and of charging storage.
        cost: Cost of generation, start-ups, shut-downs, discharging storage and reserve awards.
        emission: Total emission over the horizon.
        imbalance_cost: Cost of unserved energy, surplus and reserve shortage.
        loss_mw: Transmission loss in MW, shaped (period,).
        unserved_mw: Load shed in MW, shaped (period,).
        surplus_mw: Generation beyond demand in MW, shaped (period,).
        unit_value: Benefit, or cost with start-ups and shut-downs, shaped (unit, period).
        unit_emission: Emission, shaped (unit, period).
        reserve_shortage_mw: Priced shortage of spinning reserve in MW, shaped (period,).
        startup_cost: Start-up cost, shaped (unit, period).
        level_mwh: State of charge in MWh as each period ends, shaped (storage unit, period).
        storage_cost: Discharging cost less charging benefit, shaped (storage unit, period).
        bus_demand_mw: Fixed load plus loss in MW, shaped (bus, period).
        bus_unserved_mw: Load shed in MW, shaped (bus, period).
        bus_surplus_mw: Surplus in MW, shaped (bus, period).
        line_mw: Flow in MW, positive away from `from_bus`, shaped (line, period).
        skipped_bridges: Contingencies not checked in periods in which they split an island.
        customer_unserved_mw: Each customer's load shed in MW, shaped (customer, period).
        shutdown_cost: Shut-down cost, shaped (unit, period).
        requirement_shortage_mw: Shortage of each reserve requirement in MW, shaped (requirement,
            period).
    """

    violations: tuple[Violation, ...]
    welfare: float
    benefit: float
    cost: float
    emission: float
    imbalance_cost: float
    loss_mw: Floats = field(repr=False)
    unserved_mw: Floats = field(repr=False)
    surplus_mw: Floats = field(repr=False)
    unit_value: Floats = field(repr=False)
    unit_emission: Floats = field(repr=False)
    reserve_shortage_mw: Floats = field(repr=False, default_factory=_empty)
    startup_cost: Floats = field(repr=False, default_factory=_empty)
    level_mwh: Floats = field(repr=False, default_factory=_empty)
    storage_cost: Floats = field(repr=False, default_factory=_empty)
    bus_demand_mw: Floats = field(repr=False, default_factory=_empty)
    bus_unserved_mw: Floats = field(repr=False, default_factory=_empty)
    bus_surplus_mw: Floats = field(repr=False, default_factory=_empty)
    line_mw: Floats = field(repr=False, default_factory=_empty)
    skipped_bridges: tuple[str, ...] = field(repr=False, default=())
    customer_unserved_mw: Floats = field(repr=False, default_factory=_empty)
    shutdown_cost: Floats = field(repr=False, default_factory=_empty)
    requirement_shortage_mw: Floats = field(repr=False, default_factory=_empty)

    @property
    def feasible(self) -> bool:
        """Whether the schedule keeps every rule.

        Returns:
            True if there are no violations.
        """
        return not self.violations


def verify(case: Case, result: Result, tolerance_mw: float = TOLERANCE_MW) -> Audit:
    """Check a schedule from any tool against every rule of a case.

    States of charge, line flows and totals are recomputed, not read from the result. A broken rule
    is reported in the audit and raises nothing.

    Args:
        case: The case that the schedule is for.
        result: The schedule, as a result. Its prices and totals may be left out.
        tolerance_mw: The largest excess over a limit that is not a violation, in MW.

    Returns:
        The violations and the recomputed totals.

    Raises:
        InvalidInputError: The result's ids or periods do not match the case, or a value in it is
            not finite.
    """
    return audit(case, read_dispatch(case, result), tolerance_mw)


def audit(case: Case, mw: Dispatch | Floats, tolerance_mw: float = TOLERANCE_MW) -> Audit:
    """Audit a dispatch, or just power shaped (unit, period), generators first."""
    dispatch = complete(case, mw)
    sellers = case.units.generators
    hours = case.period_hours
    mw = dispatch.mw
    on = dispatch.on
    loss_mw = case.losses.loss_mw(mw)
    balance = check_balance(case, dispatch, loss_mw, tolerance_mw)
    unserved_mw, surplus_mw = balance.unserved_mw.sum(axis=0), balance.surplus_mw.sum(axis=0)
    missing_reserve_mw = _missing_reserve_mw(case, dispatch, tolerance_mw)
    requirements = reserves.requirements(case, dispatch.award_mw, tolerance_mw)
    reserve_shortage_mw = missing_reserve_mw * (case.reserve_shortage_price is not None)
    imbalance_cost = hours * float(
        (case.shortage_price or 0.0) * unserved_mw.sum()
        + abs(case.surplus_price or 0.0) * surplus_mw.sum()
        + (case.reserve_shortage_price or 0.0) * reserve_shortage_mw.sum()
        + requirements.hourly_cost.sum()
    )
    startup_cost = transitions.startup_cost(case, on)
    shutdown_cost = transitions.shutdown_cost(case, on)
    value = hours * valuation.hourly_value(case, mw, on) + startup_cost + shutdown_cost
    emitted = hours * valuation.hourly_emission(case, mw, on)
    level_mwh = case.stores.level_mwh(dispatch.storage_mw, hours)
    discharge_cost = hours * np.maximum(dispatch.storage_mw, 0.0) * case.stores.discharge_price
    charge_benefit = hours * np.maximum(-dispatch.storage_mw, 0.0) * case.stores.charge_price
    award_cost = hours * reserves.hourly_cost(case, dispatch.award_mw)
    cost = float(value[:sellers].sum() + discharge_cost.sum() + award_cost.sum())
    benefit = float(value[sellers:].sum() + charge_benefit.sum())
    emission = float(emitted.sum())
    return Audit(
        violations=(
            *_unit_violations(case, mw, on, tolerance_mw),
            *transitions.violations(case, mw, dispatch.claimed_on, tolerance_mw),
            *_storage_violations(case, dispatch.storage_mw, level_mwh, tolerance_mw),
            *balance.violations,
            *_reserve_violations(missing_reserve_mw - reserve_shortage_mw),
            *reserves.violations(case, dispatch, level_mwh, requirements, tolerance_mw),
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
        startup_cost=startup_cost,
        shutdown_cost=shutdown_cost,
        requirement_shortage_mw=requirements.shortage_mw,
        level_mwh=level_mwh,
        storage_cost=discharge_cost - charge_benefit,
        bus_demand_mw=balance.demand_mw,
        bus_unserved_mw=balance.unserved_mw,
        bus_surplus_mw=balance.surplus_mw,
        line_mw=balance.line_mw,
        skipped_bridges=balance.skipped_bridges,
        customer_unserved_mw=customers_unserved_mw(case, balance.unserved_mw, balance.demand_mw),
    )


def _unit_violations(case: Case, mw: Floats, on: Flags, tolerance_mw: float) -> Iterator[Violation]:
    ordered = case.book.order_at >= 0
    min_mw, max_mw = valuation.order_limits_mw(case)
    slack_up, slack_down = valuation.ramp_slack_mw(case, mw, on)
    depth = np.zeros(mw.shape)
    for i, zones in enumerate(case.units.zones_mw):
        for from_mw, to_mw in zones:
            depth[i] = np.maximum(depth[i], np.minimum(mw[i] - from_mw, to_mw - mw[i]) * on[i])
    for rule, excess, what in (
        ("limit", np.abs(mw) * ~ordered, "from 0, though it has no order"),
        ("limit", (min_mw - mw) * on, "below its min_mw"),
        ("limit", (mw - max_mw) * on, "above its max_mw"),
        ("zone", depth, "inside a prohibited zone"),
        ("ramp", -slack_up, "beyond its ramp-up limit"),
        ("ramp", -slack_down, "beyond its ramp-down limit"),
    ):
        yield from beyond(rule, case.units.ids, mw, excess, tolerance_mw, what)


def _storage_violations(
    case: Case, mw: Floats, level_mwh: Floats, tolerance_mw: float
) -> Iterator[Violation]:
    units = case.stores
    if not (ids := units.ids):
        return
    yield from beyond("limit", ids, mw, -mw - units.charge_mw, tolerance_mw, "past its charge_mw")
    excess_mw = mw - units.discharge_mw
    yield from beyond("limit", ids, mw, excess_mw, tolerance_mw, "past its discharge_mw")
    # Each period's tolerance in power adds up in the state of charge.
    tolerance_mwh = np.full(case.periods, tolerance_mw * case.period_hours).cumsum()
    short_mwh = np.zeros(mw.shape)
    short_mwh[:, -1] = (units.final_mwh - level_mwh[:, -1]) * (units.final_mwh > units.min_mwh)
    for excess_mwh, what in (
        (level_mwh - units.capacity_mwh[:, None], "above its capacity_mwh"),
        (units.min_mwh[:, None] - level_mwh, "below its min_mwh"),
        (short_mwh, "below its final_mwh"),
    ):
        yield from beyond("level", ids, level_mwh, excess_mwh, tolerance_mwh, what, "MWh")


def _missing_reserve_mw(case: Case, dispatch: FullDispatch, tolerance_mw: float) -> Floats:
    if not case.reserve_mw.any():
        return np.zeros(case.periods)
    spinning_mw = reserves.spinning_mw(case, dispatch.mw, dispatch.on, dispatch.award_mw)
    short_mw = case.reserve_mw - spinning_mw.sum(axis=0)
    return np.where((short_mw > tolerance_mw) & (case.reserve_mw > 0), short_mw, 0.0)


def _reserve_violations(short_mw: Floats) -> Iterator[Violation]:
    for t in np.flatnonzero(short_mw).tolist():
        message = f"period {t + 1}: spinning reserve is {short_mw[t]:.6g} MW short"
        yield Violation("reserve", t + 1, "", float(short_mw[t]), message)


def _cap_violations(case: Case, emission: float) -> Iterator[Violation]:
    cap = case.emission_cap
    if cap is not None and emission > cap * (1 + _CAP_TOLERANCE):
        message = f"emission is {emission - cap:.6g} over the cap of {cap:g}"
        yield Violation("cap", 0, "", emission - cap, message)
