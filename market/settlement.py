"""Who pays and receives what. Payments are positive when received."""

import numpy as np

from gridclear.market import valuation
from gridclear.market.audit import Audit
from gridclear.market.case import Case, Floats
from gridclear.market.make_whole import make_whole
from gridclear.market.series import add_series
from gridclear.v1.result_pb2 import Result


def settle(case: Case, mw: Floats, audit: Audit, lost_opportunity: Floats, result: Result) -> None:
    """Fills in the settlement of a result, at its prices. Arrays are shaped (unit, period)."""
    hours, prices = case.period_hours, np.array(result.prices)
    selling = valuation.selling(case)
    energy = selling * mw * (hours * prices)
    if len(case.losses.units):
        energy *= case.losses.factors(mw)
    reserve = np.zeros(mw.shape)
    if any(result.reserve_prices):
        reserve = valuation.held_reserve_mw(case, mw) * (hours * np.array(result.reserve_prices))
    emission_charge = -case.emission_price * audit.unit_emission
    earned = energy + reserve + emission_charge
    profit = earned - selling * audit.unit_value
    uplift = make_whole(case, mw, unit_prices(case, mw, result), profit, earned)
    payment = earned + uplift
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
        make_whole=uplift,
        payment=payment,
        profit=profit,
        lost_opportunity=lost_opportunity,
    )


def unit_prices(case: Case, mw: Floats, result: Result) -> Floats:
    """The price per MWh that each unit faces, after its marginal loss factor."""
    return np.array(result.prices) * case.losses.factors(mw)
