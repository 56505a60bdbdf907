"""The payment that cancels a unit's loss over the horizon. Arrays are shaped (unit, period)."""

import numpy as np

from gridclear.market import switching, valuation
from gridclear.market.case import Case, Flags, Floats

# A marginal unit's rounding is no loss.
_ROUNDING_SHARE = 1e-9
_DUST_MW = 1e-9


def make_whole(profit: Floats, earned: Floats) -> Floats:
    """Each unit's loss, spread over the periods in proportion to what each loses."""
    deficit, losses = -profit.sum(axis=1), np.maximum(-profit, 0.0)
    owed = deficit > _ROUNDING_SHARE * (1 + np.abs(earned).sum(axis=1))
    share = np.divide(deficit, losses.sum(axis=1), out=np.zeros(len(profit)), where=owed)
    return np.asarray(losses * share[:, None])


def own_loss(case: Case, mw: Floats, on: Flags, prices: Floats, profit: Floats) -> Floats:
    """The part of each period's loss that a unit's own terms force on it.

    `prices` are those that each unit faces, per MWh.
    """
    least_mw = np.minimum(_least_path_mw(case, on), mw)
    forced, own_start = switching.forced_on(case, on, least_mw)
    margin = prices * least_mw - valuation.hourly_value(case, least_mw, on)
    charge = case.emission_price * valuation.hourly_emission(case, least_mw, on)
    loss = case.period_hours * (charge - valuation.selling(case) * margin) * forced
    loss += switching.startup_cost(case, on) * own_start
    return np.asarray(np.maximum(np.minimum(loss, -profit), 0.0))


def own_storage_loss(case: Case, profit: Floats, lost_opportunity: Floats) -> Floats:
    """What a store that must end fuller than it began would lose on its own best schedule too."""
    best = (profit + lost_opportunity).sum(axis=1)
    unavoidable = np.clip(-best, 0.0, np.maximum(-profit.sum(axis=1), 0.0))
    losses, filling = np.maximum(-profit, 0.0), case.stores.final_mwh > case.stores.initial_mwh
    share = np.zeros(len(profit))
    np.divide(unavoidable, losses.sum(axis=1), out=share, where=filling & (unavoidable > 0))
    return np.asarray(losses * share[:, None])


def _least_path_mw(case: Case, on: Flags) -> Floats:
    """The lowest schedule that a unit can follow: a minimum also holds up the periods around it."""
    units = case.units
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
