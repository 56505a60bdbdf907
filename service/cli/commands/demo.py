"""`gridclear demo`: a day's market through the real service, from first order to metrics."""

import os
import tempfile
import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich.console import Console

from gridclear.service.cli.commands.result import await_result
from gridclear.service.cli.present import ReportFlag, present
from gridclear.service.cli.tables import print_table, say

if TYPE_CHECKING:
    from gridclear.service import Client
    from gridclear.v1.case_pb2 import Case

_AUCTION, _GATE_SECONDS = "demo", 3
_SHOWN = ("orders_accepted_total", "runs_total", "solve_duration_seconds_sum", "welfare", "gap")


def _market() -> "Case":
    """Five valve-point units with losses and emissions, and two customers who mind the price."""
    from gridclear.market import read_case

    case = read_case("deed5-emission").to_message()
    case.name, case.emission_price = "A day with five generators and two customers", 0.5
    case.description = "The generators are those of the bundled case deed5-emission."
    case.customers.add(id="mill", ramp_up_mw_per_hour=30, ramp_down_mw_per_hour=30)
    case.bids.add(customer="mill", max_mw=120).curves.add(linear=4.4, quadratic=-0.006)
    case.customers.add(id="pumps")
    pumps = case.bids.add(customer="pumps")
    pumps.blocks.add(mw=25, price=4.2)
    pumps.blocks.add(mw=40, price=3.3)
    return case


def _trade(client: "Client") -> None:
    from gridclear.service.rules.orders import split

    frame, book = split(_market())
    client.open_auction(_AUCTION, frame, datetime.now(UTC) + timedelta(seconds=_GATE_SECONDS))
    say(f"Opened a 24-hour auction whose gate closes in {_GATE_SECONDS} s.")
    for unit, held in book.items():
        receipt = client.submit(_AUCTION, offers=held.offers, bids=held.bids)
        say(f"  {unit} sent its {'offer' if held.offers else 'bid'}: receipt {receipt.sequence}")
    say("Waiting for the scheduler to close the gate and clear the market.")


def _scrape(address: str) -> list[list[str]]:
    from contextlib import closing
    from http.client import HTTPConnection

    with closing(HTTPConnection(address, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
    names = tuple(f"gridclear_{name}" for name in _SHOWN)
    samples = [line.rsplit(" ", 1) for line in lines if line.startswith(names)]
    return [[name, f"{float(value):,.6g}"] for name, value in samples if float(value)]


def demo(report: ReportFlag = None) -> None:
    """Run a day's market through a real, temporary service. Writes gridclear-demo.html."""
    import logging

    from gridclear.service import Client
    from gridclear.service.clearing.workers import ProcessExecutor
    from gridclear.service.server.server import Server
    from gridclear.service.server.settings import Settings

    logging.getLogger("gridclear").setLevel(logging.ERROR)
    if report is None:
        report = Path("." if os.access(".", os.W_OK) else tempfile.mkdtemp(), "gridclear-demo.html")
    with tempfile.TemporaryDirectory(prefix="gridclear-") as folder:
        settings = Settings("127.0.0.1:0", "127.0.0.1:0", str(Path(folder, "demo.db")))
        with Server(settings, ProcessExecutor()) as server, Client(server.address) as client:
            say(f"The service listens on {server.address}.")
            say("Loading the solver. The first time, it compiles for about 30 s.")
            with Console(stderr=True).status("Loading"):
                server.warm_up(threading.Event())
            _trade(client)
            result, case = await_result(client, _AUCTION), client.export_case(_AUCTION)
            metrics = _scrape(server.metrics_address)
    say("")
    present(result, case, report=report)
    print_table("Scraped from the service's /metrics", ["metric", "value"], metrics)


def register(app: typer.Typer) -> None:
    app.command()(demo)
