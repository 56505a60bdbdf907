"""Auctions, markets and other records of the service, as tables or JSON."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeVar

from gridclear.service.cli.output.tables import print_facts, print_table, say

if TYPE_CHECKING:
    from google.protobuf.message import Message
    from google.protobuf.timestamp_pb2 import Timestamp

    from gridclear.v1.auction_pb2 import Auction, Event

M = TypeVar("M", bound="Message")

_LIMIT_LABELS = {"startup_cost_cap": "start-up cost cap", "reserve_cap": "reserve price cap"}


def time_text(moment: "Timestamp") -> str:
    return f"{moment.ToDatetime():%Y-%m-%dT%H:%M:%SZ}"


def state_text(auction: "Auction") -> str:
    from gridclear.v1.auction_pb2 import AuctionState

    return AuctionState.Name(auction.state).removeprefix("AUCTION_STATE_").lower()


def print_json(message: "Message") -> None:
    from gridclear.market.formats import to_json

    print(to_json(message))


def print_json_list(records: Iterable["Message"]) -> None:
    import json

    from gridclear.market.formats import to_json
    from gridclear.market.formats.io.messages import json_text

    print(json_text([json.loads(to_json(record)) for record in records]))


def print_records(
    title: str,
    records: Iterable[M],
    header: Sequence[str],
    rows: Callable[[M], Iterable[Sequence[str]]],
    *,
    as_json: bool,
) -> None:
    if as_json:
        print_json_list(records)
    elif cells := [row for record in records for row in rows(record)]:
        print_table(title, header, cells, left=len(header))
    else:
        say(f"No {title.lower()}.")


def print_events(events: Iterable["Event"], *, as_json: bool) -> None:
    def rows(event: "Event") -> list[list[str]]:
        when = time_text(event.time)
        where = event.auction_id or event.market_id
        particulars = event.summary.partition("\n")[0][:100]
        return [[str(event.sequence), when, event.actor, event.action, where, particulars]]

    header = ["number", "time", "who", "what", "where", "particulars"]
    print_records("Events", events, header, rows, as_json=as_json)


def print_auctions(auctions: Iterable["Auction"], *, as_json: bool) -> None:
    from gridclear.service.rules.calendar import day_of

    def rows(auction: "Auction") -> list[list[str]]:
        gate = time_text(auction.gate_closure_time)
        numbers = auction.periods, auction.version
        remark = auction.waiting_for and f"waits for {auction.waiting_for}"
        remark = "archived" if auction.archive_sha256 else remark
        return [
            [auction.id, state_text(auction), gate, *map(str, (*numbers, day_of(auction))), remark]
        ]

    header = ["id", "state", "gate closure", "periods", "version", "day", ""]
    print_records("Auctions", auctions, header, rows, as_json=as_json)


def print_auction(auction: "Auction", *, as_json: bool) -> None:
    if as_json:
        print_json(auction)
        return
    facts = [
        ("state", state_text(auction)),
        ("gate closure", time_text(auction.gate_closure_time)),
        ("periods", f"{auction.periods} of {auction.period_minutes:g} minutes"),
        *(("delivery from", time_text(start)) for start in auction.period_start_times[:1]),
    ]
    for field, limit in auction.price_limits.ListFields():
        label = _LIMIT_LABELS.get(field.name, f"price {field.name}")
        facts.append((label, f"{limit:g}"))
    if auction.HasField("max_gap"):
        facts.append(("max gap", f"{auction.max_gap:g}"))
    optional = "version", "redispatch_from_period", "waiting_for", "hold_reason", "archive_sha256"
    for name in optional:
        if value := getattr(auction, name):
            facts.append((name.replace("_", " ").removesuffix(" period"), str(value)))
    facts += [("" if k else "failure", line) for k, line in enumerate(auction.failure.splitlines())]
    say(f"Auction {auction.id}", "bold")
    print_facts(facts)
