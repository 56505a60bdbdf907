"""`gridclear serve` as a process of its own, which can be killed and started again."""

import socket
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from gridclear.service import Client, ServiceError


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


class ServeProcess:
    """Keeps its address over restarts, and its log and by default its database in `folder`."""

    def __init__(
        self, folder: Path, *flags: str, database: str | None = None, launcher: Sequence[str] = ()
    ) -> None:
        self.address, self.metrics_address = free_address(), free_address()
        self.database = database or f"sqlite:///{folder}/market.db"
        self.log = folder / f"serve-{self.address.rpartition(':')[2]}.log"
        self._command = [
            *launcher,
            *(str(Path(sys.executable).with_name("gridclear")), "serve", *flags),
            *("--listen", self.address, "--metrics-listen", self.metrics_address),
            *("--database", self.database),
        ]
        self.start()

    def start(self) -> None:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)

    def wait_until_ready(self) -> None:
        with Client(self.address) as client:
            for _ in range(600):
                try:
                    return client.wait_until_ready(0.5)
                except ServiceError:
                    if self.process.poll() is not None:
                        break
        raise RuntimeError(f"the service did not start:\n{self.log.read_text()}")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
