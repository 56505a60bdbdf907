"""The service's rules for reserve: changes to requirements, and what storage may offer."""

from collections.abc import Iterator, Sequence

from gridclear.market import Fault, InvalidInputError
from gridclear.market.checks.fields import check_series, unknown
from gridclear.service.errors import refuse
from gridclear.service.rules.timeline import replace_from
from gridclear.v1.auction_pb2 import RequirementChange, UnitOrders
from gridclear.v1.case_pb2 import Case, Storage

_TOLERANCE = 1e-9  # relative to the price


def change_requirements(case: Case, changes: Sequence[RequirementChange], first: int = 1) -> None:
    """Apply the changes from period `first` on."""
    known = {requirement.id: requirement for requirement in case.reserve_requirements}
    for i, change in enumerate(changes):
        path = f"requirements[{i}]"
        if change.id not in known:
            raise InvalidInputError.at(
                f"{path}.id", unknown("reserve requirement", change.id, known)
            )
        if any(other.id == change.id for other in changes[:i]):
            raise InvalidInputError.at(f"{path}.id", f"{change.id!r} is changed twice")
        refuse(check_series(f"{path}.mw", change.mw, len(change.mw), 0.0))
        replace_from(first, case.periods, known[change.id].mw, change.mw, f"{path}.mw")


def cycling_faults(storage: Storage, placed: UnitOrders) -> Iterator[Fault]:
    """Storage that offers reserve may not value energy that it only passes through.

    Its pricing problem would be so slow that one sender could keep the prices from converging.
    """
    round_trip = (storage.charge_efficiency or 1.0) * (storage.discharge_efficiency or 1.0)
    for offer in placed.storage_offers if placed.reserve_offers else ():
        most = round_trip * offer.discharge_price
        if (
            offer.charge_mw
            and offer.discharge_mw
            and offer.charge_price > most + _TOLERANCE * abs(most)
        ):
            problem = (
                f"{placed.unit!r} offers reserve, so its charge_price of {offer.charge_price:g} "
                f"may be at most {most:g}: its discharge_price times its round-trip efficiency"
            )
            yield Fault("storage_offers", problem)
            return
