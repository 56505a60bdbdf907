"""The files of deploy/prometheus and deploy/grafana, on a real Prometheus."""

import json
import re
from contextlib import closing

import pytest
import yaml

from benchmarks.serving import ServeProcess
from gridclear.market import InfeasibleError, read_case
from gridclear.service import Client
from tests.deploy.prometheus import FOLDER, Prometheus
from tests.service.harness import (
    Service,
    daily_market,
    eventually,
    offer,
    refused,
    small_case,
    soon,
)
from tests.service.test_held_results import UNPROVEN, Impatient
from tests.service.test_reserve_products import reserve, reserve_case
from tests.support import ROOT, run_tool

LOOPBACK = "127.0.0.1:0"
GRAFANA = ROOT / "deploy/grafana/provisioning"
[RULES] = (
    group["rules"] for group in yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"]
)
DASHBOARD = json.loads((GRAFANA / "dashboards/gridclear.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]


def test_each_alert_has_a_unit_test_and_its_runbook_line_in_the_manual():
    tests = (FOLDER / "alerts.test.yml").read_text()
    manual = (ROOT / "docs/deployment.md").read_text()
    for rule in RULES:
        assert f'alertname="{rule["alert"]}"' in tests
        [row] = re.findall(rf"^\| `{rule['alert']}` .*", manual, re.MULTILINE)
        assert f"| {rule['labels']['severity']} |" in row
        assert rule["annotations"]["runbook"] in row


@pytest.mark.deployment
def test_promtool_accepts_the_configuration_and_passes_the_unit_tests():
    run_tool("promtool", "check", "config", "prometheus.yml", cwd=FOLDER)
    run_tool("promtool", "test", "rules", "alerts.test.yml", cwd=FOLDER)


@pytest.mark.deployment
def test_every_panel_has_data_and_a_failed_run_fires_its_alert(tmp_path):
    with (
        ServeProcess(tmp_path, "--market", str(ROOT / "examples/market.json")) as server,
        closing(Prometheus(tmp_path, server.metrics_address)) as prometheus,
        Client(server.address) as client,
    ):
        server.wait_until_ready()
        eventually(lambda: prometheus.values("up == 1"), 60)
        client.open_auction("a", reserve_case(reserve_offers=[reserve("gas", 0)]), soon())
        client.submit("a", offers=[offer("coal", 25)])
        client.open_auction("b", read_case("ed3-valve"), soon())
        for name in (next(client.list_auctions(market_id="day-ahead")).id, "b", "a"):
            client.close_auction(name)
            client.wait_result(name, timeout=60)
        with refused("GATE_CLOSED"):
            client.submit("a", offers=[offer("coal", 1)])
        eventually(lambda: prometheus.values("gridclear_orders_refused_total > 0"))
        assert [query for query in QUERIES if not prometheus.values(query)] == []
        # 150 MWh of coal at 25, and 50 of gas at 50.
        eventually(lambda: prometheus.values('abs(gridclear_welfare{market=""} + 6250) < 0.001'))
        names = {name for rule in RULES for name in re.findall(r"gridclear_\w+", rule["expr"])}
        absent = {name for name in names if not prometheus.values(name)}
        assert absent == {"gridclear_cluster_workers"}
        eventually(lambda: prometheus.firing() == set())

        client.open_auction("short", small_case([999]), soon())
        client.close_auction("short")
        with pytest.raises(InfeasibleError):
            client.wait_result("short", timeout=60)
        assert eventually(prometheus.firing) == {"GridclearAuctionFailed"}
        client.retry_auction("short", shortage_price=3000)
        eventually(lambda: prometheus.firing() == {"GridclearUnservedEnergy"})


@pytest.mark.deployment
def test_each_bad_day_fires_its_own_alert_whatever_is_published_later(tmp_path, request):
    units = [{"id": "coal", "ramp_down_mw_per_hour": 200}, {"id": "gas"}]
    case = small_case([50], periods=0, generators=units, shortage_price=1000, surplus_price=100)
    market = daily_market(case, opening={"time": "00:00", "days_before": 6})
    service = Service(f"sqlite:///{tmp_path}/m.db", executor=Impatient(), metrics_listen=LOOPBACK)
    request.addfinalizer(service.stop)
    with closing(Prometheus(tmp_path, service.server.metrics_address)) as prometheus:
        client = service.client
        client.define_market(market)
        eventually(lambda: len(list(client.list_auctions())) == 6)
        short, spilt, mended, outdated, cancelled, _ = (a.id for a in client.list_auctions())
        client.update_load(short, [300])
        client.update_load(spilt, [-10])
        for day in (short, spilt, mended, outdated):
            service.clear(day)
        client.redispatch(mended, from_period=24, load_mw=[90])
        client.cancel_auction(cancelled)
        service.open("poor", read_case("ed3-valve"), options=UNPROVEN, max_gap=0)
        client.close_auction("poor")

        def firing():
            found = prometheus.values('ALERTS{alertstate="firing", day!=""}')
            return {(s["alertname"], f"{s.get('market', '')}-{s['day']}") for s, _ in found}

        expected = {
            ("GridclearUnservedEnergy", short),
            ("GridclearSurplusEnergy", spilt),
            ("GridclearDayOutdated", outdated),
            ("GridclearDayCancelled", cancelled),
            ("GridclearResultHeld", "-2030-01-10"),
        }
        eventually(lambda: firing() == expected, 60)
        client.cancel_auction("poor")
        client.reopen_auction(cancelled)
        client.redispatch(outdated, from_period=1)
        eventually(lambda: {day for _, day in firing()} == {short, spilt})
