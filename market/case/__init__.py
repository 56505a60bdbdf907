"""A validated, immutable case, kept as columns so that large books are quick to work on."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from gridclear.market.case.columns import Flags as Flags
from gridclear.market.case.columns import Floats as Floats
from gridclear.market.case.columns import Ints as Ints
from gridclear.market.case.columns import ReadOnly, bus_column, column, optional
from gridclear.market.case.commitment import Commitment
from gridclear.market.case.network import Network
from gridclear.market.case.reserves import Reserves
from gridclear.market.case.storage import StorageUnits
from gridclear.market.checks.validation import find_faults
from gridclear.market.errors import InvalidInputError
from gridclear.v1 import case_pb2 as pb


@dataclass(frozen=True, eq=False)
class Units(ReadOnly):
    """The generators, then the customers. A limit that is not set is infinite."""

    ids: tuple[str, ...]
    generators: int
    ramp_up_mw_per_hour: Floats
    ramp_down_mw_per_hour: Floats
    initial_mw: Floats  # NaN if it is not set, or if the generator is initially off
    reserve_limit_mw: Floats  # 0 for customers
    emission: Floats  # (unit, [constant, linear, quadratic, exp_scale, exp_rate])
    zones_mw: tuple[tuple[tuple[float, float], ...], ...]
    bus: Ints  # 0 without a network


@dataclass(frozen=True, eq=False)
class Book(ReadOnly):
    """The offers, then the bids. Order k owns rows `start[k]:start[k + 1]` of each table."""

    order_at: Ints  # (unit, period); -1 where the unit is off
    unit: Ints
    min_mw: Floats
    max_mw: Floats
    no_load_cost: Floats
    block_start: Ints
    blocks: Floats  # (block, [from_mw, mw, price])
    curve_start: Ints
    # (curve, [from_mw, to_mw, constant, linear, quadratic, amplitude, frequency, origin])
    curves: Floats
    must_run: Flags
    startup_start: Ints
    startups: Floats  # (entry, [after_hours, cost])
    shutdown_cost: Floats


@dataclass(frozen=True, eq=False)
class Losses(ReadOnly):
    """Kron's loss formula: `P·b·P + b0·P + b00` MW at the outputs P of `units`; b is symmetric.

    See misc/makeBloss.m in matpower-extras, which derives such coefficients from a network.
    """

    units: Ints
    b: Floats
    b0: Floats
    b00: float

    def loss_mw(self, mw: Floats) -> Floats:
        """Loss in each period, for power shaped (unit, period)."""
        output = mw[self.units]
        return np.asarray(((self.b @ output + self.b0[:, None]) * output).sum(axis=0) + self.b00)

    def factors(self, mw: Floats) -> Floats:
        """Each unit's delivery factor, 1 − ∂loss/∂P, which is 1 over its penalty factor."""
        delivery = np.ones_like(mw)
        delivery[self.units] -= 2 * self.b @ mw[self.units] + self.b0[:, None]
        return delivery


@dataclass(frozen=True, eq=False)
class Case(ReadOnly):
    """The validated, immutable input of one auction.

    Make one with `read_case` or `Case.from_message`. To change it, edit the message that
    `to_message` returns and make a new case from that.

    Attributes:
        name: A label for people.
        description: Free text, such as the source of the data.
        periods: Number of periods in the horizon.
        period_minutes: Length of each period in minutes.
        load_mw: Fixed demand in MW, without the buses' own loads, shaped (period,).
        reserve_mw: Spinning reserve requirement in MW, shaped (period,).
        emission_price: Charge per unit of emission.
        emission_cap: Limit on the total emission over the horizon, or None for no limit.
        shortage_price: Cost per MWh of unserved energy, or None if no load may be shed.
        surplus_price: Cost per MWh of surplus, whatever its sign, or None if none is allowed.
        reserve_shortage_price: Cost per MW and hour of missing reserve, or None if none may be.
        minimums_at_own_risk: Whether make-whole payments cover only the loss that a unit could
            have avoided by running less.
        reserve_within_ramp: Whether output plus reserve must be within the ramp limit.
        reserve_must_reach_load: Whether only units connected to load may provide reserve.
    """

    name: str
    description: str = field(repr=False)
    periods: int
    period_minutes: float
    load_mw: Floats = field(repr=False)
    reserve_mw: Floats = field(repr=False)
    emission_price: float
    emission_cap: float | None
    shortage_price: float | None
    surplus_price: float | None
    # The columns serve the packages of gridclear and are not public API.
    units: Units = field(repr=False)
    book: Book = field(repr=False)
    losses: Losses = field(repr=False)
    commitment: Commitment = field(repr=False)
    stores: StorageUnits = field(repr=False)
    network: Network | None = field(repr=False)
    _wire: bytes = field(repr=False)
    reserve_shortage_price: float | None = None
    minimums_at_own_risk: bool = False
    reserve_within_ramp: bool = False
    reserve_must_reach_load: bool = False
    reserves: Reserves = field(repr=False, kw_only=True)

    @classmethod
    def from_message(cls, message: pb.Case) -> Self:
        """Validate a `Case` message and make a case from it.

        Args:
            message: The protobuf message. Later changes to it do not affect the case.

        Returns:
            The validated case.

        Raises:
            InvalidInputError: The message is not a valid case. The error lists every fault.
        """
        if faults := find_faults(message):
            raise InvalidInputError(faults)
        buses = {bus.id: k for k, bus in enumerate(message.network.buses)}
        commitment = Commitment.from_message(message)
        units = _units(message, buses, commitment)
        index = {unit_id: i for i, unit_id in enumerate(units.ids)}
        stores = StorageUnits.from_message(message, buses)
        return cls(
            name=message.name,
            description=message.description,
            periods=message.periods,
            period_minutes=message.period_minutes or 60.0,
            load_mw=np.zeros(message.periods) + (list(message.load_mw) or 0.0),
            reserve_mw=np.zeros(message.periods) + (list(message.reserve_mw) or 0.0),
            emission_price=message.emission_price,
            emission_cap=optional(message, "emission_cap", None),
            shortage_price=optional(message, "shortage_price", None),
            surplus_price=optional(message, "surplus_price", None),
            reserve_shortage_price=optional(message, "reserve_shortage_price", None),
            minimums_at_own_risk=message.minimums_at_own_risk,
            reserve_within_ramp=message.reserve_within_ramp,
            reserve_must_reach_load=message.reserve_must_reach_load,
            units=units,
            commitment=commitment,
            stores=stores,
            reserves=Reserves.from_message(message, buses, np.append(units.bus, stores.bus)),
            network=Network.from_message(message) if buses else None,
            book=_book(message, index),
            losses=_losses(message.losses, index),
            _wire=message.SerializeToString(deterministic=True),
        )

    def to_message(self) -> pb.Case:
        """Copy the message that the case was made from.

        Returns:
            A new protobuf message, which may be edited freely.
        """
        return pb.Case.FromString(self._wire)

    @property
    def period_hours(self) -> float:
        """The length of each period in hours.

        Returns:
            `period_minutes` divided by 60.
        """
        return self.period_minutes / 60


def _units(case: pb.Case, buses: dict[str, int], commitment: Commitment) -> Units:
    units: list[pb.Generator | pb.Customer] = [*case.generators, *case.customers]
    initially_off = commitment.decided & ~commitment.initially_on
    reserve_limit_mw = np.zeros(len(units))
    emission = np.zeros((len(units), 5))
    for i, unit in enumerate(case.generators):
        reserve_limit_mw[i] = optional(unit, "reserve_limit_mw", math.inf)
        e = unit.emission
        emission[i] = e.constant, e.linear, e.quadratic, e.exp_scale, e.exp_rate * bool(e.exp_scale)
    zones = [tuple((z.from_mw, z.to_mw) for z in g.prohibited_zones) for g in case.generators]
    return Units(
        ids=tuple(unit.id for unit in units),
        generators=len(case.generators),
        ramp_up_mw_per_hour=column(units, "ramp_up_mw_per_hour", math.inf),
        ramp_down_mw_per_hour=column(units, "ramp_down_mw_per_hour", math.inf),
        initial_mw=np.where(initially_off, math.nan, column(units, "initial_mw", math.nan)),
        reserve_limit_mw=reserve_limit_mw,
        emission=emission,
        zones_mw=(*zones, *[()] * len(case.customers)),
        bus=bus_column(units, buses),
    )


def _book(case: pb.Case, index: dict[str, int]) -> Book:
    orders: list[pb.Offer | pb.Bid] = [*case.offers, *case.bids]
    unit = [index[o.generator] for o in case.offers] + [index[b.customer] for b in case.bids]
    periods: list[int] = []
    blocks: list[tuple[float, ...]] = []
    curves: list[tuple[float | None, ...]] = []
    rows = [(0, 0, 0, 0.0, 0.0)]
    for order in orders:
        periods += order.periods or range(1, case.periods + 1)
        filled_mw = 0.0
        low_mw = order.min_mw
        for block in order.blocks:
            mw = block.mw
            blocks.append((filled_mw, mw, block.price))
            filled_mw += mw
        max_mw = order.max_mw if order.HasField("max_mw") else max(filled_mw, low_mw)
        for k, c in enumerate(order.curves, 1):
            high_mw = max_mw if k == len(order.curves) else c.up_to_mw
            valve = c.valve_amplitude, c.valve_frequency, optional(c, "valve_origin_mw", low_mw)
            curves.append((low_mw, high_mw, c.constant, c.linear, c.quadratic, *valve))
            low_mw = high_mw
        rows.append((len(periods), len(blocks), len(curves), order.min_mw, max_mw))
    table = np.array(rows)
    period_start, block_start, curve_start = table[:, :3].T.astype(np.int64)
    owner = np.array(unit, dtype=np.int64)
    covering = np.repeat(np.arange(len(orders)), np.diff(period_start))
    order_at = np.full((len(index), case.periods), -1, dtype=np.int64)
    order_at[owner[covering], np.array(periods, dtype=np.int64) - 1] = covering
    must_run = np.zeros(len(orders), bool)
    startup_counts = np.zeros(len(orders) + 1, np.int64)
    startups: list[tuple[float, float]] = []
    shutdown_cost = np.zeros(len(orders))
    if any(generator.HasField("commitment") for generator in case.generators):
        for k, offer in enumerate(case.offers):
            must_run[k] = offer.must_run
            startup_counts[k + 1] = len(offer.startup_costs)
            startups += [(entry.after_hours, entry.cost) for entry in offer.startup_costs]
            shutdown_cost[k] = offer.shutdown_cost
    return Book(
        order_at=order_at,
        unit=owner,
        min_mw=table[1:, 3],
        max_mw=table[1:, 4],
        no_load_cost=np.array([o.no_load_cost for o in case.offers] + [0.0] * len(case.bids)),
        block_start=block_start,
        blocks=np.array(blocks, dtype=float).reshape(-1, 3),
        curve_start=curve_start,
        curves=np.array(curves, dtype=float).reshape(-1, 8),
        must_run=must_run,
        startup_start=startup_counts.cumsum(),
        startups=np.array(startups, dtype=float).reshape(-1, 2),
        shutdown_cost=shutdown_cost,
    )


def _losses(losses: pb.Losses, index: dict[str, int]) -> Losses:
    base_mva = losses.base_mva or 1.0
    size = len(losses.rows)
    b = np.array([list(row.b) for row in losses.rows], dtype=float).reshape(size, size)
    return Losses(
        units=np.array([index[row.generator] for row in losses.rows], dtype=np.int64),
        b=(b + b.T) / (2 * base_mva),
        b0=np.array([row.b0 for row in losses.rows], dtype=float),
        b00=losses.b00 * base_mva,
    )


def spans(start: Ints, owners: Ints) -> tuple[Ints, Ints]:
    """Expand owners into their rows `start[o]:start[o + 1]`: (position in `owners`, row)."""
    counts = start[owners + 1] - start[owners]
    position = np.repeat(np.arange(len(owners)), counts)
    offset = start[owners] - (counts.cumsum() - counts)
    return position, np.arange(len(position)) + offset[position]
