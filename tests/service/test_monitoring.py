"""Metrics scraped over HTTP, and the form of the logs."""

import json
import logging
from datetime import timedelta

import pytest

from gridclear.market import InfeasibleError, InvalidInputError
from gridclear.service import ServiceError
from gridclear.service.monitoring.logs import JsonFormatter
from tests.service.harness import GATE, daily_market, eventually, offer, refused, small_case

METRICS = {"metrics_listen": "127.0.0.1:0"}


def test_counters_follow_calls_orders_and_runs(start):
    service = start(**METRICS)
    assert service.metrics()["gridclear_runs_total{infeasible}"] == 0
    service.open("secret-auction")
    for _ in range(2):
        offers = [offer("coal", 21), offer("gas", 51)]
        service.client.submit("secret-auction", offers=offers, request_id="once")
    with pytest.raises(InvalidInputError):
        service.client.submit("secret-auction", offers=[offer("oil", 1)])
    service.clear("secret-auction")
    with refused("GATE_CLOSED"):
        service.client.submit("secret-auction", offers=offers)
    service.open("b", small_case([999]))
    with pytest.raises(InfeasibleError):
        service.clear("b")
    expected = {
        "gridclear_orders_accepted_total{offer}": 2,
        "gridclear_orders_refused_total{invalid_input}": 1,
        "gridclear_orders_refused_total{gate_closed}": 1,
        "gridclear_rpcs_total{OK,SubmitOrders}": 2,
        "gridclear_rpcs_total{INVALID_ARGUMENT,SubmitOrders}": 1,
        "gridclear_rpc_duration_seconds_count{SubmitOrders}": 4,
        "gridclear_runs_total{cleared}": 1,
        "gridclear_runs_total{infeasible}": 1,
        "gridclear_solve_duration_seconds_count": 1,
        "gridclear_solve_stage_duration_seconds_count{relax}": 1,
        "gridclear_auctions{,failed}": 1,
    }
    eventually(lambda: expected.items() <= service.metrics().items())
    assert not [name for name in service.metrics() if "secret" in name or "coal" in name]


def test_gauges_survive_a_restart(start):
    first = start()
    coal = {"id": "coal", "emission": {"linear": 2}}
    case = small_case([50] * 23 + [210], generators=[coal, {"id": "gas"}], shortage_price=980)
    first.client.define_market(daily_market(case))
    first.clear("de-2030-01-11")
    first.stop()
    samples = start(**METRICS).metrics()
    expected = {
        "welfare": -(1250 * 20 + 100 * 50 + 10 * 980),
        "emission": 2500,
        "unserved_mwh": 10,
        "price_min": 20,
        "price_mean": 60,
        "price_max": 980,
        "gap_ratio": 0,
        "last_success_timestamp_seconds": first.clock.now.timestamp(),
        "next_gate_seconds": 26 * 3600,
        "overdue_auctions": 0,
    }
    found = {name: samples[f"gridclear_{name}{{de}}"] for name in expected}
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-6)


def test_an_auction_that_waits_too_long_is_overdue(start):
    service = start(warm=False, overdue_seconds=60, **METRICS)
    service.open()
    assert service.metrics()["gridclear_next_gate_seconds{}"] == 3600
    service.clock.now = GATE + timedelta(seconds=59)
    eventually(lambda: service.metrics()["gridclear_queued_runs"] == 1)
    assert service.metrics()["gridclear_overdue_auctions{}"] == 0
    service.clock.now += timedelta(seconds=2)
    assert service.metrics()["gridclear_overdue_auctions{}"] == 1


def test_log_lines_are_json_and_carry_the_auction_and_run(service, caplog):
    caplog.set_level(logging.INFO, "gridclear")
    caplog.handler.setFormatter(JsonFormatter())
    service.open('a "quoted" ü')
    service.clear('a "quoted" ü')
    eventually(lambda: "run ended" in caplog.text)
    ended = next(json.loads(line) for line in caplog.text.splitlines() if "run ended" in line)
    assert (ended["auction"], ended["run"], ended["outcome"]) == ('a "quoted" ü', 1, "cleared")


def test_the_log_says_why_a_run_could_not_solve(service, caplog, monkeypatch):
    def solve(*_):
        raise ServiceError("SOLVER_UNAVAILABLE", "there is no worker")

    monkeypatch.setattr(service.executor, "solve", solve)
    caplog.handler.setFormatter(JsonFormatter())
    service.open()
    with refused("RUN_FAILED"):
        service.clear()
    failed = next(json.loads(line) for line in caplog.text.splitlines() if "solve failed" in line)
    assert (failed["auction"], failed["run"], failed["error"]) == ("a", 1, "there is no worker")
