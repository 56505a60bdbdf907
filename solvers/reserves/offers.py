"""Packs the reserve offers as blocks, with the limits that their holders put on them.

Power is injection here, so one rule fits generators, customers and storage: up reserve needs room
below a top, and down reserve room above a bottom.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridclear.market.audit.valuation import order_limits_mw
from gridclear.market.case import Case, Flags, Floats, Ints, spans
from gridclear.solvers.model.grid import by_id
from gridclear.solvers.model.ladders import DOWN, OFFLINE, SIDES, UP
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.segments import Records
from gridclear.solvers.units.committable import Committable
from gridclear.solvers.units.storage import Storage

# One block of an offer, in one period and on one side. It begins `from_mw` into its offer. It and
# the blocks before it on that side, which respond as soon or sooner, hold at most `reach_mw`.
# `sustain` counts periods. For `edge_mw` and `spinning`, see `STEP`.
BLOCK = np.dtype(
    [(name, np.int64) for name in ("unit_period", "side", "product")]
    + [(name, np.float64) for name in ("from_mw", "mw", "price", "reach_mw", "edge_mw", "sustain")]
    + [("spinning", np.bool_)],
    align=True,
)
# A row: its blocks + `power` · the unit's power + `soc` · its state of charge ≤ `mw`. That state is
# the one at the end of the unit-period `soc_at`.
LIMIT = np.dtype(
    [(name, np.int64) for name in ("unit_period", "side", "soc_at")]
    + [(name, np.float64) for name in ("power", "soc", "mw")]
)


class Offers(NamedTuple):
    """Blocks are sorted by unit-period, side and response time."""

    blocks: Records
    limits: Records
    weights: sparse.csr_array  # of the blocks in each limit


def ladder_of(blocks: Records) -> Ints:
    return np.asarray(SIDES * blocks["unit_period"] + blocks["side"])


def unit_columns(problem: Problem) -> Ints:
    """The problem's column for each account of the case."""
    return problem.unpack(np.arange(problem.shape[1])[None])[:, 0]


def pack_offers(case: Case, problem: Problem) -> Offers:
    blocks = _blocks(case, problem)
    parts = [_reach_limits(blocks), _room_limits(blocks)]
    for kind in problem.kinds:
        if isinstance(kind, Storage):
            parts += [_energy_limits(blocks, problem, kind, before) for before in (False, True)]
    limits, weights = zip(*parts, strict=True)
    return Offers(blocks, np.concatenate(limits), sparse.csr_array(sparse.vstack(weights)))


def _blocks(case: Case, problem: Problem) -> Records:
    reserves = case.reserves
    award, t = np.nonzero(reserves.offer_at >= 0)
    own, row = spans(reserves.offers.start, reserves.offer_at[award, t])
    account, product, t = reserves.unit[award[own]], reserves.product[award[own]], t[own]
    blocks = np.zeros(len(row), BLOCK)
    blocks["unit_period"] = t * problem.shape[1] + unit_columns(problem)[account]
    blocks["product"] = np.argsort(by_id(reserves.product_ids))[product]
    blocks["from_mw"], blocks["mw"], blocks["price"] = reserves.offers.blocks[row].T
    blocks["sustain"] = reserves.sustain_minutes[product] / case.period_minutes
    holder = _Holders.of(case, problem).at(account, t)
    minutes = reserves.response_minutes[product]
    down = reserves.down[product]
    offline = blocks.copy()

    range_mw = holder.top_mw - holder.bottom_mw
    blocks["side"] = np.where(down, DOWN, UP)
    blocks["edge_mw"] = np.where(down, holder.bottom_mw, holder.top_mw)
    blocks["spinning"] = ~down & (account < case.units.generators)
    moved_mw = _moved_mw(np.where(down, holder.fall, holder.rise), minutes)
    reach_mw = np.minimum(moved_mw, np.where(down, np.inf, holder.limit_mw))
    blocks["reach_mw"] = np.where(reach_mw < range_mw, reach_mw, np.inf)
    blocks["mw"] = np.minimum(blocks["mw"], range_mw - blocks["from_mw"])

    starts = reserves.offline[product] & (minutes >= holder.start_minutes) & (holder.start_mw > 0)
    moved_mw = _moved_mw(holder.rise, minutes - np.where(starts, holder.start_minutes, 0.0))
    offline["side"] = OFFLINE
    offline["edge_mw"] = np.inf
    offline["reach_mw"] = np.minimum(holder.bottom_mw + moved_mw, holder.start_mw) * starts

    blocks = np.concatenate([blocks, offline])
    blocks["mw"] = np.minimum(blocks["mw"], blocks["reach_mw"] - blocks["from_mw"])
    ranked = np.lexsort(
        (blocks["from_mw"], blocks["product"], blocks["reach_mw"], ladder_of(blocks))
    )
    return np.asarray(blocks[ranked[blocks["mw"][ranked] > 0]])


def _moved_mw(ramp_mw_per_hour: Floats, minutes: Floats) -> Floats:
    unlimited = (ramp_mw_per_hour == np.inf) | (minutes == np.inf)
    moved_mw = ramp_mw_per_hour * np.where(unlimited, 1.0, minutes / 60)
    return np.where(unlimited, np.inf, moved_mw).astype(float)


class _Holders(NamedTuple):
    """By account and period. One that may hold nothing has its top at its bottom."""

    top_mw: Floats
    bottom_mw: Floats
    limit_mw: Floats  # on its up reserve
    rise: Floats  # the ramps of its injection, in MW an hour
    fall: Floats
    start_mw: Floats  # the most that it may hold while off
    start_minutes: Floats

    @classmethod
    def of(cls, case: Case, problem: Problem) -> "_Holders":
        units = case.units
        stores = case.stores
        selling = np.arange(len(units.ids))[:, None] < units.generators
        min_mw, max_mw = order_limits_mw(case)
        top_mw = np.vstack([np.where(selling, max_mw, -min_mw), stores.discharge_mw])
        bottom_mw = np.vstack([np.where(selling, min_mw, -max_mw), -stores.charge_mw])
        if case.reserve_must_reach_load and case.network:
            reaches = case.network.reaches_load[np.append(units.bus, stores.bus)]
            top_mw, bottom_mw = top_mw * reaches, bottom_mw * reaches

        def by_account(values: Floats) -> Floats:
            """Storage has no such limit."""
            column = np.append(values, np.full(len(stores.ids), np.inf))[:, None]
            return np.broadcast_to(column, top_mw.shape)

        up, down = units.ramp_up_mw_per_hour[:, None], units.ramp_down_mw_per_hour[:, None]
        limit_mw = by_account(np.where(selling, units.reserve_limit_mw[:, None], np.inf))
        start_minutes = by_account(case.commitment.start_minutes)
        start_mw = np.minimum(top_mw, by_account(case.commitment.startup_limit_mw))
        is_able = (start_minutes < np.inf) & (start_mw >= bottom_mw) & ~_is_locked_off(problem)
        return cls(
            top_mw,
            bottom_mw,
            limit_mw,
            by_account(np.where(selling, up, down)),
            by_account(np.where(selling, down, up)),
            np.minimum(start_mw, limit_mw) * is_able,
            start_minutes,
        )

    def at(self, account: Ints, t: Ints) -> "_Holders":
        return _Holders(*(part[account, t] for part in self))


def _is_locked_off(problem: Problem) -> Flags:
    """By account and period, whether a minimum down time from before the horizon still runs."""
    lock = np.zeros(problem.shape[1])
    for kind in problem.kinds:
        if isinstance(kind, Committable):
            lock[kind.units] = kind.fleet.rules["initial_lock"] * ~kind.fleet.rules["was_on"]
    return problem.unpack(np.arange(problem.shape[0])[:, None] < lock)


def _limits_up_to(blocks: Records, last: Ints, weights: Floats) -> tuple[Records, sparse.csr_array]:
    """A limit for each of the blocks `last`, on it and on those before it on its side."""
    ladder = ladder_of(blocks)
    first = np.searchsorted(ladder, ladder[last])
    row, block = spans(np.column_stack([first, last + 1]).ravel(), 2 * np.arange(len(last)))
    limits = np.zeros(len(last), LIMIT)
    for name in ("unit_period", "side"):
        limits[name] = blocks[name][last]
    return limits, sparse.csr_array((weights[block], (row, block)), (len(last), len(blocks)))


def _ends_ladder(blocks: Records) -> Flags:
    return np.asarray(np.diff(ladder_of(blocks), append=-1) != 0)


def _reach_limits(blocks: Records) -> tuple[Records, sparse.csr_array]:
    """Those that can bind. The last of a unit that is off also says when it may hold any."""
    ends = _ends_ladder(blocks)
    last = np.flatnonzero(ends | (blocks["reach_mw"] != np.roll(blocks["reach_mw"], -1)))
    limits, weights = _limits_up_to(blocks, last, np.ones(len(blocks)))
    offered_mw = weights @ blocks["mw"]
    limits["mw"] = np.minimum(blocks["reach_mw"][last], offered_mw)
    kept = (offered_mw > limits["mw"]) | (ends[last] & (limits["side"] == OFFLINE))
    return limits[kept], weights[kept]


def _room_limits(blocks: Records) -> tuple[Records, sparse.csr_array]:
    last = np.flatnonzero(_ends_ladder(blocks) & (blocks["side"] != OFFLINE))
    limits, weights = _limits_up_to(blocks, last, np.ones(len(blocks)))
    limits["power"] = np.where(limits["side"] == UP, 1.0, -1.0)
    limits["mw"] = limits["power"] * blocks["edge_mw"][last]
    return limits, weights


def _energy_limits(
    blocks: Records, problem: Problem, kind: Storage, before: bool
) -> tuple[Records, sparse.csr_array]:
    """Storage can sustain its awards at the end of each period, or at the end of the one before."""
    units = problem.shape[1]
    storages = np.zeros(units, kind.storages.dtype)
    storages[kind.units] = kind.storages
    own = storages[blocks["unit_period"] % units]
    up = blocks["side"] == UP
    last = np.flatnonzero(_ends_ladder(blocks) & (own["charging"] > 0))
    drained = blocks["sustain"] * np.where(up, own["discharging"], own["charging"])
    limits, weights = _limits_up_to(blocks, last, drained)
    limits["mw"] = np.where(up, -own["lo"], own["hi"])[last]
    soc_at = limits["unit_period"] - units * before
    limits["soc"] = np.where(up[last], -1.0, 1.0) * (soc_at >= 0)
    limits["soc_at"] = soc_at.clip(0)
    weights.eliminate_zeros()
    return limits, weights
