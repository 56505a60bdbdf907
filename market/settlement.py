"""Who pays and receives what. Payments are positive when received."""

import numpy as np

from gridclear.market import valuation
from gridclear.market.audit import Audit
from gridclear.market.balance import bus_demand_mw
from gridclear.market.case import Case, Floats
from gridclear.market.dispatch import Dispatch, FullDispatch, bus_prices, complete
from gridclear.market.make_whole import make_whole, own_loss, own_storage_loss
from gridclear.market.network import Network
from gridclear.market.series import add_series
from gridclear.v1.result_pb2 import Result


def settle(
    case: Case, dispatch: Dispatch | Floats, audit: Audit, lost_opportunity: Floats, result: Result
) -> None:
    """Fills in the settlement of a result, at its prices.

    `lost_opportunity` has a row for each generator, customer and store, and a column a period.
    """
    full, prices, hours = complete(case, dispatch), bus_prices(case, result), case.period_hours
    paid = _unit_accounts(case, full, audit, prices, lost_opportunity, result)
    if case.stores.ids:
        paid += _store_accounts(case, full, audit, prices, lost_opportunity, result)
    load_payment = (-hours * prices * (bus_demand_mw(case) - audit.bus_unserved_mw)).sum(axis=0)
    result.settlement.load_payment.extend(load_payment + 0.0)
    result.settlement.operator_balance.extend(0.0 - paid - load_payment)
    if case.network:
        rent = _hourly_rent(case.network, audit.line_mw, full.link_mw, prices)
        result.settlement.congestion_rent.extend(hours * rent + 0.0)


def unit_prices(case: Case, mw: Floats, prices: Floats) -> Floats:
    """The price per MWh that each unit faces, for `prices` shaped (bus, period).

    It is that of its bus, less its marginal loss at the price where the loss is served.
    """
    own = prices[case.units.bus]
    if not len(case.losses.units):
        return own
    if case.network is None:
        return own * case.losses.factors(mw)
    return np.asarray(own - (1 - case.losses.factors(mw)) * (case.network.load_share @ prices))


def _unit_accounts(
    case: Case, full: FullDispatch, audit: Audit, prices: Floats, lost: Floats, result: Result
) -> Floats:
    """Adds the accounts of generators and customers, and returns their payments by period."""
    hours, selling, mw = case.period_hours, valuation.selling(case), full.mw
    faced = unit_prices(case, mw, prices)
    energy = selling * mw * (hours * faced)
    reserve = np.zeros(mw.shape)
    if any(result.reserve_prices):
        held_mw = valuation.held_reserve_mw(case, mw, full.on)
        reserve = held_mw * (hours * np.array(result.reserve_prices))
    emission_charge = -case.emission_price * audit.unit_emission
    earned = energy + reserve + emission_charge
    covered = profit = earned - selling * audit.unit_value
    if case.minimums_at_own_risk and (profit.sum(axis=1) < 0).any():
        covered = profit + own_loss(case, mw, full.on, faced, profit)
    uplift = make_whole(covered, earned)
    payment = earned + uplift
    add_series(
        result.settlement,
        "accounts",
        case.units.ids,
        energy=energy,
        reserve=reserve,
        emission_charge=emission_charge,
        make_whole=uplift,
        payment=payment,
        profit=profit,
        lost_opportunity=lost[: len(mw)],
    )
    return np.asarray(payment.sum(axis=0))


def _store_accounts(
    case: Case, full: FullDispatch, audit: Audit, prices: Floats, lost: Floats, result: Result
) -> Floats:
    """The same for the stores, which hold no reserve and emit nothing."""
    energy = full.storage_mw * (case.period_hours * prices[case.stores.bus])
    covered = profit = energy - audit.storage_cost
    lost, nothing = lost[len(full.mw) :], np.zeros(energy.shape)
    if case.minimums_at_own_risk:
        covered = profit + own_storage_loss(case, profit, lost)
    uplift = make_whole(covered, energy)
    add_series(
        result.settlement,
        "accounts",
        case.stores.ids,
        energy=energy,
        reserve=nothing,
        emission_charge=nothing,
        make_whole=uplift,
        payment=energy + uplift,
        profit=profit,
        lost_opportunity=lost,
    )
    return np.asarray((energy + uplift).sum(axis=0))


def _hourly_rent(network: Network, line_mw: Floats, link_mw: Floats, prices: Floats) -> Floats:
    """What lines and links earn by carrying power from one price to another."""
    lines = line_mw * (prices[network.to_bus] - prices[network.from_bus])
    links = link_mw * (prices[network.link_to_bus] - prices[network.link_from_bus])
    return np.asarray(lines.sum(axis=0) + links.sum(axis=0))
