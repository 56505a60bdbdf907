"""The demo's day: orders, a clearing, a tripped line and a re-dispatch, on one screen."""

import logging
import tempfile
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection
from pathlib import Path
from statistics import fmean

from gridclear.market import Case, read_case
from gridclear.service import Client
from gridclear.service.clearing.executor import SolveExecutor
from gridclear.service.cli.commands.demo.reserves import with_reserve_products
from gridclear.service.cli.commands.result import await_result
from gridclear.service.cli.output.result_summary import starts
from gridclear.service.cli.output.tables import print_table, say
from gridclear.service.cli.output.writer import say_written
from gridclear.service.congestion import most_loaded
from gridclear.service.formatting import number_text, period_ranges, price_span
from gridclear.service.report import write_report
from gridclear.service.rules.orders import orders_in, split
from gridclear.service.server.server import Server
from gridclear.service.server.settings import Settings
from gridclear.v1.auction_pb2 import GridChanges, LineOutage
from gridclear.v1.result_pb2 import Result
from gridclear.v1.solve_pb2 import SolveOptions

_CASE = "grid30-day"
_AUCTION = "demo"
_GATE_SECONDS = 4
_TRIPPED = "N9-C3"
_TRIP_PERIOD = 17
_MAX_GAP = 0.01
_METRIC = 'gridclear_runs_total{outcome="cleared"}'


def run_day(executor: SolveExecutor, time_limit_seconds: float, report: Path) -> None:
    for name in ("gridclear", "apscheduler"):
        logging.getLogger(name).setLevel(logging.ERROR)
    case = with_reserve_products(read_case(_CASE))
    say(
        f"{case.name}: a made-up day with a grid, start-ups, storage and reserve products",
        "bold",
    )
    with tempfile.TemporaryDirectory(prefix="gridclear-") as folder:
        settings = Settings("127.0.0.1:0", "127.0.0.1:0", str(Path(folder, "demo.db")))
        with Server(settings, executor) as server, Client(server.address) as client:
            say(f"1. A service listens for gRPC on {server.address}.")
            _trade(client, case, SolveOptions(solver="bfde", time_limit_seconds=time_limit_seconds))
            server.warm_up(threading.Event())
            say("3. At gate closure, the scheduler clears the market with BF-DE.")
            planned = await_result(client, _AUCTION)
            say(f"4. Line {_TRIPPED} trips in period {_TRIP_PERIOD}; the rest is re-dispatched.")
            outage = GridChanges(line_outages=[LineOutage(line=_TRIPPED)])
            client.redispatch(_AUCTION, from_period=_TRIP_PERIOD, grid=outage, reason="a trip")
            redispatched = await_result(client, _AUCTION)
            case = client.export_case(_AUCTION)
            _compare(case, planned, redispatched)
            _explain_peak(client, redispatched)
            say(f"Among the service's metrics: {_scrape(server.metrics_address)}")
    write_report(redispatched, report, case)
    say_written(report)


def _trade(client: Client, case: Case, options: SolveOptions) -> None:
    frame, book = split(case.to_message())
    gate = datetime.now(UTC) + timedelta(seconds=_GATE_SECONDS)
    client.open_auction(_AUCTION, frame, gate, options=options, max_gap=_MAX_GAP)
    for own in book.values():
        client.submit(_AUCTION, **orders_in(own))
    say(f"2. An auction opens, and {len(book)} participants send their orders.")


def _summary(case: Case, result: Result) -> dict[str, str]:
    low, mean, high = price_span(result)
    [line] = most_loaded(result, case.network, 1)
    sold_mw = sum(max(mw, 0.0) for storage in result.storages for mw in storage.mw)
    held_mw = {(award.unit, award.product): fmean(award.mw) for award in result.reserve_awards}
    battery_mw = sum(mw for (unit, _), mw in held_mw.items() if unit in case.stores.ids)
    return {
        "welfare": number_text(result.welfare, 0),
        "optimality gap": f"{result.gap:.3%} in {result.solve_seconds:.0f} s",
        "mean price": mean,
        "LMPs": f"{low} to {high}",
        "tightest line": f"{line.id}, periods {period_ranges(b.period for b in line.binds)}",
        "congestion rent": number_text(sum(result.settlement.congestion_rent), 0),
        "start-ups": str(starts(result, case)),
        "battery sells, MWh": number_text(sold_mw * case.period_hours, 0),
        "reserve, mean MW": f"{sum(held_mw.values()):.0f}, battery {battery_mw:.0f}",
        "emission, t": number_text(result.emission, 0),
    }


def _compare(case: Case, planned: Result, redispatched: Result) -> None:
    before, after = _summary(case, planned), _summary(case, redispatched)
    rows = [[name, before[name], after[name]] for name in before]
    print_table("The day", ["", "as cleared", "after the trip"], rows)


def _explain_peak(client: Client, result: Result) -> None:
    price, bus, t = max((p, bus.id, t) for bus in result.buses for t, p in enumerate(bus.prices, 1))
    found = client.explain_bus(_AUCTION, bus, t)
    lines = "".join(f", {number_text(part.price)} for line {part.line}" for part in found.lines)
    say("")
    say(f"The highest LMP is {number_text(price)}, at bus {bus} in period {t}:")
    say(f"  {number_text(found.energy_price)} for energy{lines}.")


def _scrape(address: str) -> str:
    with closing(HTTPConnection(address, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
    return next(line for line in lines if line.startswith(_METRIC))
