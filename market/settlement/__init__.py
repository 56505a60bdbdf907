"""Settlement at LMPs, with reserve, uplift and congestion rent. Money received is positive."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridclear.market.audit import Audit, reserves, shedding, transitions, valuation
from gridclear.market.audit.balance import bus_demand_mw
from gridclear.market.audit.dispatch import (
    Dispatch,
    FullDispatch,
    complete,
    read_lmps,
    read_requirement_prices,
)
from gridclear.market.case import Case, Floats
from gridclear.market.case.network import Network
from gridclear.market.results.series import add_series
from gridclear.market.settlement.make_whole import loses, make_whole, make_whole_at_own_risk
from gridclear.v1.result_pb2 import Result

_PROHIBITIVE = 1e6  # a price this many times the highest deters all trade


class ReservePrices(NamedTuple):
    """Per MW and hour."""

    spinning: Floats  # by period, for what meets `reserve_mw`
    requirements: Floats  # by requirement and period


# Takes a dispatch, each account's price per MWh and the reserve prices. Returns each unit's most
# profitable self-schedule among those that commit it and trade no more than that dispatch.
RunningLess = Callable[[FullDispatch, Floats, ReservePrices], Dispatch]


class _Cashflows(NamedTuple):
    """Shaped (account, period): the generators, then the customers, then the storage units."""

    energy: Floats
    reserve: Floats
    emission_charge: Floats
    cost: Floats  # by its own order, less any benefit

    @property
    def revenue(self) -> Floats:
        return np.asarray(self.energy + self.reserve + self.emission_charge)

    @property
    def profit(self) -> Floats:
        return np.asarray(self.revenue - self.cost)


def settle(
    case: Case,
    dispatch: Dispatch | Floats,
    audit: Audit,
    lost_opportunity: Floats | None,
    result: Result,
    running_less: RunningLess,
) -> None:
    """Fills in the settlement of a result, at its prices.

    `lost_opportunity` is the lost opportunity cost, shaped (account, period). None means that it
    is not known: it is then reported as 0, and does not limit the make-whole payment.
    `running_less` is called only if a unit at its own risk both loses and has lost opportunity.
    """
    full = complete(case, dispatch)
    lmps = read_lmps(case, result)
    hours = case.period_hours
    prices = _account_prices(case, full, lmps)
    reserve_prices = _reserve_prices(case, result)
    cash = _cashflows(case, full, audit, prices, reserve_prices, audited=True)
    profit = cash.profit
    revenue = cash.revenue
    if lost_opportunity is None:
        lost_opportunity = np.zeros(profit.shape)
        max_uplift = np.full(len(profit), np.inf)
    else:
        max_uplift = lost_opportunity.sum(axis=1)
    if not case.minimums_at_own_risk:
        uplift = make_whole(profit, revenue)
    elif (loses(profit, revenue) & (max_uplift > 0)).any():
        own = complete(case, running_less(full, prices, reserve_prices))
        own_profit = _cashflows(case, own, audit, prices, reserve_prices).profit
        uplift = make_whole_at_own_risk(profit, revenue, own_profit, max_uplift)
    else:
        uplift = np.zeros(profit.shape)
    payment = revenue + uplift
    add_series(
        result.settlement,
        "accounts",
        case.units.ids + case.stores.ids,
        energy=cash.energy,
        reserve=cash.reserve,
        emission_charge=cash.emission_charge,
        make_whole=uplift,
        payment=payment,
        profit=profit,
        lost_opportunity=lost_opportunity,
    )
    shed_mw = audit.bus_unserved_mw - shedding.by_bus(case, audit.customer_unserved_mw)
    load_payment = (-hours * lmps * (bus_demand_mw(case) - shed_mw)).sum(axis=0)
    # Storage units are summed apart from the others, so that saved results replay to the last bit.
    units = len(case.units.ids)
    paid = payment[:units].sum(axis=0) + payment[units:].sum(axis=0)
    result.settlement.load_payment.extend(load_payment + 0.0)
    result.settlement.operator_balance.extend(0.0 - paid - load_payment)
    if case.network:
        rent = _hourly_rent(case.network, audit.line_mw, full.link_mw, lmps)
        result.settlement.congestion_rent.extend(hours * rent + 0.0)


def forced_loss(
    case: Case, dispatch: Dispatch, audit: Audit, result: Result, first: int, less: RunningLess
) -> Floats:
    """Each account's loss before period `first` that its own terms force, later ones included."""
    full = complete(case, dispatch)
    later = slice(first - 1, None)
    prices = _account_prices(case, full, read_lmps(case, result))
    reserve_prices = _reserve_prices(case, result)
    # At these prices each unit does the least that it can later, and its best until then.
    sold_mw = np.vstack([valuation.selling(case) * full.mw, full.storage_mw])
    penalised = prices.copy()
    penalised[:, later] = -np.sign(sold_mw[:, later]) * _PROHIBITIVE * (1 + np.abs(prices).max())
    reserve_prices.spinning[later] = reserve_prices.requirements[:, later] = 0.0
    own = complete(case, less(full, penalised, reserve_prices))
    profit = _cashflows(case, own, audit, prices, reserve_prices).profit
    return np.asarray(np.maximum(-profit[:, : first - 1].sum(axis=1), 0.0))


def _account_prices(case: Case, full: FullDispatch, lmps: Floats) -> Floats:
    """Each account's price per MWh, for `lmps` shaped (bus, period)."""
    return np.vstack([unit_prices(case, full.mw, lmps), lmps[case.stores.bus]])


def _reserve_prices(case: Case, result: Result) -> ReservePrices:
    spinning = np.array(result.reserve_prices or np.zeros(case.periods))
    return ReservePrices(spinning, read_requirement_prices(case, result))


def unit_prices(case: Case, mw: Floats, lmps: Floats) -> Floats:
    """The price per MWh that each unit faces, for `lmps` shaped (bus, period).

    It is the LMP of its bus, less its marginal loss at the LMPs weighted by `load_share`.
    """
    lmp = lmps[case.units.bus]
    if not len(case.losses.units):
        return lmp
    if case.network is None:
        return lmp * case.losses.factors(mw)
    return np.asarray(lmp - (1 - case.losses.factors(mw)) * (case.network.load_share @ lmps))


def _cashflows(
    case: Case,
    full: FullDispatch,
    audit: Audit,
    prices: Floats,
    reserve_prices: ReservePrices,
    *,
    audited: bool = False,
) -> _Cashflows:
    """For a dispatch less what `audit` sheds. The `audited` one reuses the audit's values."""
    hours = case.period_hours
    selling = valuation.selling(case)
    on = full.on
    mw = full.mw.copy()
    mw[case.units.generators :] -= audit.customer_unserved_mw
    if audited and not audit.customer_unserved_mw.any():
        value = audit.unit_value
        emitted = audit.unit_emission
    else:
        value = hours * valuation.hourly_value(case, mw, on) + transitions.transition_cost(case, on)
        emitted = hours * valuation.hourly_emission(case, mw, on)
    reserve = np.zeros(mw.shape)
    if reserve_prices.spinning.any():
        spinning_mw = reserves.spinning_mw(case, mw, on, full.award_mw)
        reserve = spinning_mw * (hours * reserve_prices.spinning)
    awards_pay = full.award_mw * case.reserves.award_prices(reserve_prices.requirements)
    awards_cost = reserves.hourly_cost(case, full.award_mw)
    sold_mw = full.storage_mw
    zeros = np.zeros(sold_mw.shape)
    offer_prices = np.where(sold_mw > 0, case.stores.discharge_price, case.stores.charge_price)
    return _Cashflows(
        np.vstack([selling * mw, sold_mw]) * (hours * prices),
        np.vstack([reserve, zeros]) + reserves.by_account(case, hours * awards_pay),
        np.vstack([-case.emission_price * emitted, zeros]),
        np.vstack([selling * value, hours * sold_mw * offer_prices])
        + reserves.by_account(case, hours * awards_cost),
    )


def _hourly_rent(network: Network, line_mw: Floats, link_mw: Floats, lmps: Floats) -> Floats:
    """Congestion rent per hour: each line's or link's flow times the LMP difference across it."""
    lines = line_mw * (lmps[network.to_bus] - lmps[network.from_bus])
    links = link_mw * (lmps[network.link_to_bus] - lmps[network.link_from_bus])
    return np.asarray(lines.sum(axis=0) + links.sum(axis=0))
