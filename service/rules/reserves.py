"""An operator's changes to the amounts of the reserve requirements."""

from collections.abc import Sequence

from gridclear.market import InvalidInputError
from gridclear.market.checks.fields import check_series, unknown
from gridclear.service.errors import refuse
from gridclear.service.rules.timeline import replace_from
from gridclear.v1.auction_pb2 import RequirementChange
from gridclear.v1.case_pb2 import Case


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
