"""Files in and results out, with --server."""

import json
from pathlib import Path

import pandas as pd

from tests.support import ROOT


def test_a_server_clears_a_file_as_this_machine_does(gridclear, service):
    command = "clear", ROOT / "examples/orders.csv", "--json", "--seed", 5
    remote = json.loads(gridclear(*command, "--server", service.address).stdout)
    local = json.loads(gridclear(*command).stdout)
    assert service.executor.started.is_set()
    for field in ("generators", "customers", "prices", "settlement", "seed"):
        assert remote[field] == local[field]


def test_a_server_reports_an_infeasible_market_with_the_same_status(gridclear, service):
    run = gridclear("clear", ROOT / "tests/puzzles/ramp-too-slow.json", "--server", service.address)
    assert run.returncode == 3
    assert "ramp" in run.stderr


def test_a_cleared_auction_is_explained_by_its_id(gridclear, service):
    service.open("monday")
    service.clear("monday")
    run = gridclear(
        "explain", "monday", "--unit", "gas", "--period", 2, "--server", service.address
    )
    assert run.stdout.startswith("gas runs at 50.00 MW in period 2, at a price of 50.00.")


def test_an_order_table_goes_in_and_a_report_comes_out(gridclear, service):
    service.open("monday")
    Path("bids.csv").write_text("Unit;Side;Period;MW;Price\nmill;buy;1;20,5;1.000\n", "utf-16")
    assert gridclear("submit", "monday", "bids.csv", "--server", service.address).returncode == 0
    service.clear("monday")
    files = "--out", "r.xlsx", "--report", "r.html"
    assert gridclear("result", "monday", *files, "--server", service.address).returncode == 0
    assert pd.read_excel("r.xlsx", "summary").benefit[0] == 20.5 * 1000
    assert 'id="curves-chart"' in Path("r.html").read_text()
