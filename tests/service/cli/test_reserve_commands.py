"""What the commands say of reserve products, and how they send them."""

import json
import re
from pathlib import Path

from tests.market.reserve_day import document
from tests.support import make_case


def assert_lines(done, *lines):
    assert done.returncode == 0, done.stderr
    for line in lines:
        assert re.search(f"^ *{line} *$", done.stdout, re.MULTILINE), f"{line}\n{done.stdout}"


def test_clear_and_verify_show_each_product_and_requirement(gridclear):
    Path("c.json").write_text(json.dumps(document()))
    assert_lines(
        gridclear("clear", "c.json"),
        "Spin +3 +30.00 +30.00 +1,050.00",
        "Total +0.50 +0.75 +1.00 +52.50 +2",
    )
    gridclear("clear", "c.json", "--out", "r.csv")
    short = "The reserve requirement Total is up to 10.00 MW short in period 2."
    assert_lines(gridclear("verify", "c.json", "r.csv"), "The schedule is feasible.", short)
    found = json.loads(gridclear("verify", "c.json", "r.csv", "--json").stdout)
    assert found["requirement_shortage_mw"]["Total"] == [0, 10]


def test_a_day_with_reserve_is_run_from_the_command_line(gridclear, service, monkeypatch):
    monkeypatch.setenv("GRIDCLEAR_SERVER", service.address)
    service.open(case=make_case(document()))
    Path("mine.csv").write_text("unit,product,mw,price\nGas,Spin,40,1.5\n")
    assert_lines(gridclear("submit", "a", "mine.csv"), r"Accepted 1 reserve offer; receipt \d+\.")
    assert_lines(gridclear("withdraw", "a", "Coal", "--product", "Spin"), "Accepted 1 withdrawal.*")
    assert_lines(
        gridclear("orders", "a"),
        "Gas +reserve +all +0.00 to 40.00 +Spin: 40 at 1.5",
        "Coal +reserve +all +0.00 to 50.00 +Lower: 50 at 1",
    )
    assert_lines(gridclear("auction", "requirements", "a", "Footroom=7,8"))
    service.clear()
    changed = ("--from-period", "2", "--requirement", "Footroom=9")
    assert_lines(gridclear("auction", "redispatch", "a", *changed))
    assert service.client.wait_result("a").reserve_requirements[2].required_mw == [7, 9]
    for command, headings in (("statement", "reserve: Lower"), ("prices", "price: Footroom")):
        assert_lines(gridclear(command, "--out", "t.csv"))
        assert headings in Path("t.csv").read_text().splitlines()[0]
