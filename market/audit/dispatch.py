"""All that a clearing decides, as arrays, and how to get it back from a result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gridclear.market.audit.transitions import must_run
from gridclear.market.case import Case, Flags, Floats
from gridclear.market.errors import Fault, InvalidInputError
from gridclear.v1.result_pb2 import Result

_LARGEST = 1e100  # a series that adds up to more counts as not finite
_OFF_MW = 1e-6  # output up to this counts as none
_Id = str | tuple[str, str]  # an award has a unit and a product


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Arrays have one column a period. None stands for zeros."""

    mw: Floats  # generators, then customers
    # The commitment, read only for committable generators. None means on wherever it has an order.
    on: Flags | None = None
    storage_mw: Floats | None = None  # positive when discharging
    link_mw: Floats | None = None
    # By bus. Without a network the audit finds them from the balance.
    unserved_mw: Floats | None = None
    surplus_mw: Floats | None = None
    award_mw: Floats | None = None  # of reserve products, in the order of `Reserves`


class FullDispatch(NamedTuple):
    """A dispatch with every array filled in."""

    mw: Floats
    on: Flags  # never without an order
    claimed_on: Flags  # as given, even without an order
    storage_mw: Floats
    link_mw: Floats
    unserved_mw: Floats
    surplus_mw: Floats
    award_mw: Floats


def complete(case: Case, given: Dispatch | Floats) -> FullDispatch:
    dispatch = given if isinstance(given, Dispatch) else Dispatch(given)
    network = case.network
    buses, links = (len(network.bus_ids), len(network.link_ids)) if network else (1, 0)
    on = claimed_on = case.book.order_at >= 0
    if dispatch.on is not None:
        claimed_on = np.where(case.commitment.decided[:, None], dispatch.on.astype(bool), on)
        on = on & claimed_on

    def filled(mw: Floats | None, rows: int) -> Floats:
        return np.zeros((rows, case.periods)) if mw is None else mw

    return FullDispatch(
        mw=dispatch.mw,
        on=on,
        claimed_on=claimed_on,
        storage_mw=filled(dispatch.storage_mw, len(case.stores.ids)),
        link_mw=filled(dispatch.link_mw, links),
        unserved_mw=filled(dispatch.unserved_mw, buses),
        surplus_mw=filled(dispatch.surplus_mw, buses),
        award_mw=filled(dispatch.award_mw, len(case.reserves.unit)),
    )


def schedule_mw(case: Case, result: Result) -> Floats:
    """A result's generators and customers as one array (unit, period), in the order of the case."""
    reader = _Reader(case, result)
    mw = reader.unit_mw()
    reader.finish()
    return mw


def read_dispatch(case: Case, result: Result) -> Dispatch:
    """A result's decisions, in the order of the case.

    A generator without `on` is taken to be on where it has output or must run.
    """
    reader = _Reader(case, result)
    network = case.network
    mw = reader.unit_mw()
    on = reader.on(mw) if case.commitment.decided.any() else None
    [storage_mw] = reader.series("storages", case.stores.ids, "mw")
    [link_mw] = reader.series("links", network.link_ids if network else (), "mw")
    unserved_mw, surplus_mw = reader.series(
        "buses", network.bus_ids if network else (), "unserved_mw", "surplus_mw", required=False
    )
    [award_mw] = reader.series("reserve_awards", award_ids(case), "mw", required=False)
    reader.finish()
    if network is None:
        return Dispatch(mw, on, storage_mw, award_mw=award_mw)
    return Dispatch(mw, on, storage_mw, link_mw, unserved_mw, surplus_mw, award_mw)


def award_ids(case: Case) -> list[tuple[str, str]]:
    """The unit and the product of each award."""
    reserves = case.reserves
    units = case.units.ids + case.stores.ids
    pairs = zip(reserves.unit.tolist(), reserves.product.tolist(), strict=True)
    return [(units[i], reserves.product_ids[p]) for i, p in pairs]


def read_requirement_prices(case: Case, result: Result) -> Floats:
    """By reserve requirement and period; 0 where the result has none."""
    reader = _Reader(case, result)
    ids = case.reserves.requirement_ids
    [prices] = reader.series("reserve_requirements", ids, "prices", required=False)
    reader.finish()
    return prices


def read_lmps(case: Case, result: Result) -> Floats:
    """A result's LMPs (bus, period). Without a network, the one row is the market price."""
    if case.network is None:
        if len(result.prices) != case.periods:
            problem = f"has {len(result.prices)} values for {case.periods} periods"
            raise InvalidInputError.at("prices", problem)
        return np.array([result.prices[:]])
    reader = _Reader(case, result)
    [prices] = reader.series("buses", case.network.bus_ids, "prices")
    reader.finish()
    return prices


class _Reader:
    """Reads the entries of a result by their ids, and gathers the faults."""

    def __init__(self, case: Case, result: Result) -> None:
        self._case = case
        self._result = result
        self._faults: list[Fault] = []

    def finish(self) -> None:
        if self._faults:
            raise InvalidInputError(dict.fromkeys(self._faults))

    def unit_mw(self) -> Floats:
        ids = self._case.units.ids
        sellers = self._case.units.generators
        [output] = self.series("generators", ids[:sellers], "mw")
        [consumption] = self.series("customers", ids[sellers:], "mw")
        return np.vstack([output, consumption])

    def on(self, mw: Floats) -> Flags:
        units = self._case.units
        on: Flags = ((mw > _OFF_MW) | must_run(self._case)) & (self._case.book.order_at >= 0)
        for path, row, entry in self._entries("generators", units.ids[: units.generators], False):
            if entry.on and self._fits(f"{path}.on", entry.on):
                on[row] = entry.on[:]
        return on

    def series(
        self, field: str, ids: Sequence[_Id], *names: str, required: bool = True
    ) -> list[Floats]:
        arrays = [np.zeros((len(ids), self._case.periods)) for _ in names]
        for path, row, entry in self._entries(field, ids, required):
            for name, array in zip(names, arrays, strict=True):
                values = getattr(entry, name)[:]
                if (values or required) and self._fits(f"{path}.{name}", values):
                    array[row] = values
                    if not sum(map(abs, values)) < _LARGEST:
                        problem = "holds a value that is not finite"
                        self._faults.append(Fault(f"{path}.{name}", problem))
        return arrays

    def _fits(self, path: str, values: Sequence[float]) -> bool:
        if len(values) != self._case.periods:
            problem = f"has {len(values)} values for {self._case.periods} periods"
            self._faults.append(Fault(path, problem))
        return len(values) == self._case.periods

    def _entries(
        self, field: str, ids: Sequence[_Id], required: bool
    ) -> Iterator[tuple[str, int, Any]]:
        missing = {name: row for row, name in enumerate(ids)}
        for k, entry in enumerate(getattr(self._result, field)):
            is_award = field == "reserve_awards"
            name = (entry.unit, entry.product) if is_award else entry.id
            if (row := missing.pop(name, None)) is not None:
                yield f"{field}[{k}]", row, entry
            elif is_award:
                problem = f"{entry.unit!r} has no offer of {entry.product!r}, or two awards of it"
                self._faults.append(Fault(f"{field}[{k}]", problem))
            else:
                problem = f"{entry.id!r} is listed twice or is not among the case's {field}"
                self._faults.append(Fault(f"{field}[{k}].id", problem))
        if required:
            self._faults += [Fault(field, f"there is no schedule for {name!r}") for name in missing]
