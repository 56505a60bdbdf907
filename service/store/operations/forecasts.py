"""What an operator updates until the gate: the load, the reserve requirements and the grid."""

from collections.abc import Sequence

from gridclear.market.checks.validation import find_faults
from gridclear.service.errors import refuse
from gridclear.service.rules.grid import change_grid
from gridclear.service.rules.reserves import change_requirements
from gridclear.service.store.db.engines import allow_large_work
from gridclear.service.store.records import auctions
from gridclear.service.store.records.events import Change
from gridclear.v1.auction_pb2 import Auction, GridChanges, RequirementChange
from gridclear.v1.case_pb2 import Case


def _editable(change: Change, auction_id: str) -> tuple[Auction, Case]:
    auction = auctions.get(change.connection, auction_id)
    if auction.version:
        rule = "a new forecast, requirement or grid for a published result needs a re-dispatch"
        raise auctions.wrong_state(auction, rule)
    if auction.state != auctions.FAILED:
        auctions.require_open(change, auction)
    allow_large_work(change.connection)
    return auction, auctions.get_terms(change.connection, auction_id).frame


def _save(change: Change, auction: Auction, frame: Case) -> None:
    refuse(find_faults(frame))
    auctions.set_terms(change.connection, auction.id, frame=frame)


def update_load(change: Change, auction_id: str, load_mw: Sequence[float]) -> Auction:
    auction, frame = _editable(change, auction_id)
    frame.load_mw[:] = load_mw
    _save(change, auction, frame)
    change.record("update_load", auction_id=auction_id, load_mw=load_mw)
    return auction


def update_grid(change: Change, auction_id: str, grid: GridChanges) -> Auction:
    auction, frame = _editable(change, auction_id)
    change_grid(frame, grid)
    _save(change, auction, frame)
    summary = ", ".join(f"{field.name} {len(some)}" for field, some in grid.ListFields())
    change.record("update_grid", auction_id=auction_id, summary=summary, grid=grid)
    return auction


def update_requirements(
    change: Change, auction_id: str, requirements: Sequence[RequirementChange]
) -> Auction:
    auction, frame = _editable(change, auction_id)
    change_requirements(frame, requirements)
    _save(change, auction, frame)
    summary = ", ".join(repr(requirement.id) for requirement in requirements)
    change.record(
        "update_requirements", auction_id=auction_id, summary=summary, requirements=requirements
    )
    return auction
