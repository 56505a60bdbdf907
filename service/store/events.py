"""The append-only log of who changed what. It also remembers each `request_id`."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from google.protobuf.message import Message

from gridclear.market import InvalidInputError
from gridclear.service.store.paging import page
from gridclear.service.store.schema import events
from gridclear.v1.auction_pb2 import Event
from gridclear.v1.service_pb2 import ListEventsRequest

Clock = Callable[[], datetime]
# No token's name may begin with a bracket.
ANONYMOUS, SERVICE, ADMINISTRATOR = "(anonymous)", "(service)", "(administrator)"

_INSERT = events.insert()
_BY_REQUEST = sa.select(events.c.sequence, events.c.request_digest, events.c.event).where(
    events.c.actor == sa.bindparam("actor"), events.c.request_id == sa.bindparam("request_id")
)


def system_clock() -> datetime:
    return datetime.now(UTC)


def request_digest(request: Message) -> bytes:
    content = request.DESCRIPTOR.name.encode() + request.SerializeToString(deterministic=True)
    return hashlib.sha256(content).digest()


@dataclass(frozen=True)
class Change:
    """Who changes the database, and when. `now` is read with the write lock held."""

    connection: sa.Connection
    actor: str
    now: datetime
    request_id: str = ""
    digest: bytes | None = None

    def record(self, action: str, **details: Any) -> Event:
        event = Event(actor=self.actor, action=action, request_id=self.request_id, **details)
        event.time.FromDatetime(self.now)
        row = {
            "auction_id": event.auction_id,
            "actor": self.actor,
            "request_id": self.request_id or None,
            "request_digest": self.digest,
            "event": event.SerializeToString(),
        }
        key: Any = self.connection.execute(_INSERT, row).inserted_primary_key
        event.sequence = key[0]
        return event

    def earlier(self) -> Event | None:
        """The event of this same request, if it has been applied before."""
        if not self.request_id:
            return None
        key = {"actor": self.actor, "request_id": self.request_id}
        row = self.connection.execute(_BY_REQUEST, key).first()
        if row and row.request_digest != self.digest:
            problem = f"{self.request_id!r} was already used for a different request"
            raise InvalidInputError.at("request_id", problem)
        return _event(row.sequence, row.event) if row else None


def _event(sequence: int, data: bytes) -> Event:
    event = Event.FromString(data)
    event.sequence = sequence
    return event


def list_events(connection: sa.Connection, request: ListEventsRequest) -> tuple[list[Event], str]:
    conditions = [events.c.auction_id == request.auction_id] if request.auction_id else []
    rows, token = page(connection, events.c.sequence, events.c.event, request, *conditions)
    return [_event(*row) for row in rows], token
