"""What `gridclear serve` can be told. Each field is a flag, a variable and a key of the file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Settings:
    listen: str = "127.0.0.1:50051"
    metrics_listen: str = "127.0.0.1:9464"
    database: str = "sqlite:///gridclear.db"
    market: Sequence[Path] | None = None
    cluster: str | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    allow_anonymous: bool = False
    max_message_mib: int = 256
    max_requests_per_second: int = 2000
    max_solves: int = 2
    max_queued_solves: int = 32
    max_waiting_calls: int = 500
    lease_seconds: int = 10
    drain_seconds: int = 5
    overdue_seconds: int = 900
    log_level: str = "info"
    max_participant_mib: int = 8
    max_participant_orders: int = 50_000
    max_participant_blocks: int = 1000
    max_participant_items: int = 500_000
    max_participant_calls: int = 100
    max_participant_watches: int = 50
