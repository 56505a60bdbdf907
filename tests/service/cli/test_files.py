import json
from itertools import pairwise
from pathlib import Path

import pytest

from gridclear.market import read_case


@pytest.mark.parametrize("target", ["c.xlsx", "c.json", "tables", "o.csv"])
def test_a_template_clears_as_it_is(gridclear, target):
    assert gridclear("init", target).returncode == 0
    assert "is valid" in gridclear("validate", target).stdout
    assert json.loads(gridclear("clear", target, "--json").stdout)["prices"] == pytest.approx(
        [35, 80]
    )


@pytest.mark.parametrize(("target", "file"), [("c.json", "c.json"), (".", "orders.csv")])
def test_init_replaces_work_only_when_forced(gridclear, target, file):
    Path(file).write_text("mine")
    assert gridclear("init", target).returncode == 2
    assert Path(file).read_text() == "mine"
    assert gridclear("init", target, "--force").returncode == 0
    assert read_case(target).name == "My market"


def test_a_chain_of_conversions_loses_nothing(gridclear):
    chain = ["deed5-emission", "c.xlsx", "tables", "c.json"]
    for source, target in pairwise(chain):
        assert gridclear("convert", source, target).returncode == 0
    assert read_case("c.json").to_message() == read_case(chain[0]).to_message()
    assert gridclear("convert", "c.json", "c.pdf").returncode == 2


def test_validate_lists_every_fault(gridclear):
    Path("o.csv").write_text("unit,side,mw,price\n" + "A,sell,10,\n" * 30)
    run = gridclear("validate", "o.csv")
    assert (run.returncode, run.stderr.count("is empty")) == (2, 30)
    listing = json.loads(gridclear("validate", "o.csv", "--json").stdout)
    assert listing["valid"] is False
    assert listing["faults"][29]["path"] == "o.csv, row 31, column D (price)"
