"""Who pays and receives what. Payments are positive when received."""

import numpy as np

from gridclear.market import valuation
from gridclear.market.audit import Audit
from gridclear.market.case import Case, Floats
from gridclear.market.series import add_series
from gridclear.v1.result_pb2 import Result


def settle(case: Case, mw: Floats, audit: Audit, lost_opportunity: Floats, result: Result) -> None:
    """Fills in the settlement of a result, at its prices. Arrays are shaped (unit, period)."""
    hours, prices = case.period_hours, np.array(result.prices)
    selling = np.where(np.arange(len(mw)) < case.units.generators, 1.0, -1.0)[:, None]
    energy = selling * mw * (hours * prices)
    if len(case.losses.units):
        energy *= case.losses.factors(mw)
    reserve = np.zeros(mw.shape)
    if any(result.reserve_prices):
        reserve = valuation.held_reserve_mw(case, mw) * (hours * np.array(result.reserve_prices))
    emission_charge = -case.emission_price * audit.unit_emission
    earned = energy + reserve + emission_charge
    profit = earned - selling * audit.unit_value
    make_whole = _make_whole(profit, np.abs(earned).sum(axis=1))
    payment = earned + make_whole
    load_payment = -hours * prices * (case.load_mw - audit.unserved_mw)

    settlement = result.settlement
    settlement.load_payment.extend(load_payment + 0.0)
    settlement.operator_balance.extend(0.0 - payment.sum(axis=0) - load_payment)
    add_series(
        settlement,
        "accounts",
        case.units.ids,
        energy=energy,
        reserve=reserve,
        emission_charge=emission_charge,
        make_whole=make_whole,
        payment=payment,
        profit=profit,
        lost_opportunity=lost_opportunity,
    )


def _make_whole(profit: Floats, turnover: Floats) -> Floats:
    """A loss over the horizon, spread over the periods in proportion to what each loses."""
    deficit, losses = -profit.sum(axis=1), np.maximum(-profit, 0.0)
    owed = deficit > 1e-9 * (1 + turnover)  # a marginal unit's rounding is no loss
    share = np.divide(deficit, losses.sum(axis=1), out=np.zeros(len(profit)), where=owed)
    return np.asarray(losses * share[:, None])
