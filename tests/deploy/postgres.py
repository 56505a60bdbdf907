"""Debian's PostgreSQL, on loopback and in a folder of its own."""

import itertools
import os
import secrets
import shutil
import signal
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

from benchmarks.serving import free_address
from tests.support import as_user, run_tool


class Postgres:
    def __init__(self):
        installed = list(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        assert installed, "PostgreSQL is missing; run .ci/install-servers"
        self._bin, self._count = max(installed).parent, itertools.count()
        self._address, self._password = free_address(), secrets.token_hex()
        # PostgreSQL refuses to run as root, and no other user can enter pytest's folders.
        self._user = "postgres" if os.geteuid() == 0 else None
        self._folder = Path(tempfile.mkdtemp(prefix="gridclear-postgres-"))
        (self._folder / "password").write_text(self._password)
        if self._user:
            for path in (self._folder, self._folder / "password"):
                shutil.chown(path, self._user)
        access = "--username=gridclear", "--auth=scram-sha-256", "--pwfile=password"
        self.run("initdb", "--pgdata=data", "--encoding=UTF8", "--no-sync", *access)
        self.start()

    def run(self, program, *arguments):
        host, port = self._address.split(":")
        login = {"PGHOST": host, "PGPORT": port, "PGUSER": "gridclear"}
        command = [self._bin / program, *arguments]
        run_tool(
            *(as_user(self._user, self._user, command) if self._user else command),
            cwd=self._folder,
            env=login | {"PGPASSWORD": self._password, "LC_ALL": "C.UTF-8"},
        )

    def start(self):
        host, port = self._address.split(":")
        options = f"-h {host} -p {port} -k ''"
        self.run("pg_ctl", "start", "--pgdata=data", "--log=log", "--options", options)

    def stop(self, mode="fast"):
        """The mode `immediate` is a crash: the next start recovers from the write-ahead log."""
        self.run("pg_ctl", "stop", "--pgdata=data", "--mode", mode)

    def restart_as_standby(self):
        self.stop()
        (self._folder / "data/standby.signal").touch()
        self.start()

    @contextmanager
    def frozen(self):
        """Stops this server's processes, whose sockets stay open."""
        parent = int((self._folder / "data/postmaster.pid").read_text().split()[0])
        os.kill(parent, signal.SIGSTOP)
        children = run_tool("ps", "-o", "pid=", "--ppid", parent).split()

        def signal_children(number):
            for child in children:
                with suppress(ProcessLookupError):
                    os.kill(int(child), number)

        try:
            signal_children(signal.SIGSTOP)
            yield
        finally:
            signal_children(signal.SIGCONT)
            os.kill(parent, signal.SIGCONT)

    def url(self, name):
        return f"postgresql://gridclear:{self._password}@{self._address}/{name}"

    def new_database(self):
        name = f"market{next(self._count)}"
        self.run("createdb", name)
        return self.url(name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if (self._folder / "data/postmaster.pid").exists():
            self.stop("immediate")
        shutil.rmtree(self._folder)
