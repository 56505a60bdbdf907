"""The payment that cancels a unit's loss over the horizon. Arrays are shaped (unit, period)."""

import numpy as np

from gridclear.market import valuation
from gridclear.market.case import Case, Floats

# A marginal unit's rounding is no loss.
_ROUNDING_SHARE = 1e-9
_DUST_MW = 1e-9


def make_whole(case: Case, mw: Floats, prices: Floats, profit: Floats, earned: Floats) -> Floats:
    """Each unit's loss, spread over the periods in proportion to what each loses.

    `prices` are those that each unit faces, per MWh.
    """
    if case.minimums_at_own_risk and (profit.sum(axis=1) < 0).any():
        own_loss = np.minimum(_loss_at_least_power(case, mw, prices), -profit)
        profit = profit + np.maximum(own_loss, 0.0)
    deficit, losses = -profit.sum(axis=1), np.maximum(-profit, 0.0)
    owed = deficit > _ROUNDING_SHARE * (1 + np.abs(earned).sum(axis=1))
    share = np.divide(deficit, losses.sum(axis=1), out=np.zeros(len(profit)), where=owed)
    return np.asarray(losses * share[:, None])


def _loss_at_least_power(case: Case, mw: Floats, prices: Floats) -> Floats:
    least_mw = np.minimum(_least_path_mw(case), mw)
    margin = prices * least_mw - valuation.hourly_value(case, least_mw)
    charge = case.emission_price * valuation.hourly_emission(case, least_mw)
    return case.period_hours * (charge - valuation.selling(case) * margin)


def _least_path_mw(case: Case) -> Floats:
    """The lowest schedule that a unit can follow: a minimum also holds up the periods around it."""
    units, on = case.units, case.book.order_at >= 0
    rise_mw = units.ramp_up_mw_per_hour * case.period_hours
    fall_mw = units.ramp_down_mw_per_hour * case.period_hours
    least_mw = valuation.order_limits_mw(case)[0]
    least_mw[:, 0] = np.fmax(least_mw[:, 0], units.initial_mw - fall_mw) * on[:, 0]
    while True:
        for t in range(1, case.periods):
            least_mw[:, t] = np.maximum(least_mw[:, t], least_mw[:, t - 1] - fall_mw) * on[:, t]
        for t in reversed(range(case.periods - 1)):
            least_mw[:, t] = np.maximum(least_mw[:, t], least_mw[:, t + 1] - rise_mw) * on[:, t]
        if not _lift_out_of_zones(case, least_mw):
            return least_mw


def _lift_out_of_zones(case: Case, mw: Floats) -> bool:
    lifted = False
    for row, zones in zip(mw, case.units.zones_mw, strict=True):
        for from_mw, to_mw in sorted(zones):
            inside = (row > from_mw + _DUST_MW) & (row < to_mw)
            row[inside] = to_mw
            lifted |= bool(inside.any())
    return lifted
