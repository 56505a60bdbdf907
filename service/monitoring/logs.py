"""Logs as one JSON object a line, which also keeps users' text from forging a line."""

import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime

_bound: ContextVar[Mapping[str, object] | None] = ContextVar("bound", default=None)
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


@contextmanager
def bound(**fields: object) -> Iterator[None]:
    """Add these fields to every line that this thread logs meanwhile."""
    token = _bound.set({**(_bound.get() or {}), **fields})
    try:
        yield
    finally:
        _bound.reset(token)


def note(**fields: object) -> None:
    """Add fields for the rest of the innermost `bound`."""
    _bound.set({**(_bound.get() or {}), **fields})


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            **(_bound.get() or {}),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD},
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def log_to_stderr(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("gridclear").setLevel(level.upper())
    # It warns of each tick that it skips during a long catch-up, which loses nothing.
    logging.getLogger("apscheduler").setLevel(logging.ERROR)
