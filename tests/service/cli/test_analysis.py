"""The commands verify, explain and frontier."""

import json
from pathlib import Path

import pandas as pd
import pytest

from tests.support import ROOT

ORDERS = ROOT / "examples/orders.csv"
BISWAS = [446.7146, 173.1485, 262.7945, 143.4884, 163.9163, 85.3553]


@pytest.mark.parametrize(
    ("schedule", "short_mw", "printed_cost"),
    [("biswas.json", 0.44, 15_444.16), (ROOT / "examples/ed6-short.csv", 0.82, 15_439.45)],
)
def test_two_published_dispatches_fall_short(gridclear, schedule, short_mw, printed_cost):
    generators = [{"id": f"G{k}", "mw": mw} for k, mw in enumerate(BISWAS, 1)]
    Path("biswas.json").write_text(json.dumps({"generators": generators}))
    run = gridclear("verify", "ed6-zones", schedule, "--json")
    audit = json.loads(run.stdout)
    (violation,) = audit["violations"]
    assert (run.returncode, violation["rule"]) == (3, "balance")
    assert violation["amount"] == pytest.approx(short_mw, abs=0.005)
    assert audit["cost"] == pytest.approx(printed_cost, abs=0.05)
    assert "MW short of demand plus loss" in gridclear("verify", "ed6-zones", schedule).stdout
    assert gridclear("verify", "ed6-zones", schedule, "--tolerance", 1).returncode == 0


@pytest.mark.parametrize("name", ["r.json", "r.csv", "r.xlsx"])
def test_a_written_result_verifies_against_its_own_case_only(gridclear, name):
    welfare = json.loads(gridclear("clear", ORDERS, "--out", name, "--json").stdout)["welfare"]
    run = gridclear("verify", ORDERS, name, "--json")
    audit = json.loads(run.stdout)
    assert (run.returncode, audit["welfare"], audit["misstated"]) == (0, welfare, {})
    assert gridclear("verify", "ed3-valve", name).returncode == 2


def test_a_misstated_total_is_pointed_out(gridclear):
    result = json.loads(gridclear("clear", ORDERS, "--json").stdout)
    Path("r.json").write_text(json.dumps(result | {"cost": 1}))
    assert "22,300.00, but stated as 1.00" in gridclear("verify", ORDERS, "r.json").stdout


def test_explain_gives_the_reason_from_a_new_or_a_saved_result(gridclear):
    question = "explain", ORDERS, "--unit", "Gas", "--period", 2
    fresh = json.loads(gridclear(*question, "--json").stdout)
    assert fresh["reasons"][0]["kind"] == "REASON_KIND_MARGINAL"
    gridclear("clear", ORDERS, "--out", "r.json")
    lines = gridclear(*question, "--result", "r.json").stdout.splitlines()
    assert lines[0] == "Gas runs at 70.00 MW in period 2, at a price of 110.00."
    assert lines[1].strip() == fresh["reasons"][0]["message"]


@pytest.mark.parametrize(
    ("unit", "period", "cause"), [("GAS", 1, "did you mean 'Gas'?"), ("Gas", 3, "from 1 to 2")]
)
def test_explain_refuses_a_place_that_is_not_in_the_case(gridclear, unit, period, cause):
    run = gridclear("explain", ORDERS, "--unit", unit, "--period", period)
    assert run.returncode == 2
    assert cause in run.stderr


def test_the_frontier_is_printed_and_written(gridclear):
    case = {
        "periods": 1,
        "load_mw": 100,
        "generators": [{"id": "Coal", "emission": {"linear": 1}}, {"id": "Hydro"}],
        "offers": [
            {"generator": "Coal", "blocks": [{"mw": 100, "price": 20}]},
            {"generator": "Hydro", "blocks": [{"mw": 100, "price": 50}]},
        ],
    }
    Path("c.json").write_text(json.dumps(case))
    run = gridclear("frontier", "c.json", "--points", 3, "--out", "f.csv", "--report", "f.html")
    assert "3,500.00" in run.stdout and "3,500.00" in Path("f.html").read_text()
    assert pd.read_csv("f.csv").cost.tolist() == pytest.approx([2000, 3500, 5000])
    points = json.loads(gridclear("frontier", "c.json", "--points", 2, "--json").stdout)["points"]
    assert [point["emission"] for point in points] == pytest.approx([100, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("emission", "words"), [({}, "so there is one point"), ({"linear": 1}, "price and cap aside")]
)
def test_the_frontier_says_what_it_lacks_or_sets_aside(gridclear, emission, words):
    case = {
        "periods": 1,
        "emission_price": 5,
        "generators": [{"id": "Coal", "emission": emission}],
        "offers": [{"generator": "Coal", "blocks": [{"mw": 100, "price": 20}]}],
    }
    Path("c.json").write_text(json.dumps(case))
    run = gridclear("frontier", "c.json")
    assert run.returncode == 0 and words in run.stderr
