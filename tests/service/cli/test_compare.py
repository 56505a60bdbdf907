import io
import json
import re
from pathlib import Path

import pandas as pd
import pytest

from gridclear import SolveOptions
from gridclear.market import read_case, write_case

QUICK = "--runs", 3, "--evaluations", 500


def test_the_table_has_a_line_for_each_solver_and_a_verdict_over_the_cases(gridclear):
    run = gridclear("compare", "ed3-valve", "bid6-low", "--solvers", "auto,de,cba", *QUICK)
    assert (run.returncode, run.stderr) == (0, "")
    for line in (
        "ed3-valve: cost over 3 runs, bound ",
        "bid6-low: welfare over 3 runs, bound 3,241.54",
        "solver +best +mean +worst +std dev +feasible +seconds +evaluations +best gap",
        "auto +8,234.07 +8,234.07 +8,234.07 +0.00 +100% ",
        "cba .* 100% +[0-9.]+ +500 ",
        r"Mean place over the cases: auto 1.00, .*Friedman's p",
    ):
        assert re.search(f"^{line}", run.stdout, re.MULTILINE), line


def test_json_and_csv_agree_and_settings_reach_their_solvers(gridclear):
    solvers = "--solvers", "de,de:population=10,exact", "--param", "iterations=4", "--seed", 7
    case = {
        "periods": 1,
        "load_mw": [50],
        "generators": [{"id": "A"}],
        "offers": [{"generator": "A", "blocks": [{"mw": 100, "price": 10}]}],
    }
    write_case(read_case(case), Path("=1.json"))
    run = gridclear("compare", "=1.json", *solvers, "--runs", 2, "--csv", "--out", "all.json")
    table, rows = (
        pd.read_csv(io.StringIO(run.stdout)),
        json.loads(Path("all.json").read_text())["rows"],
    )
    assert table.mean_evaluations.tolist() == [50 * 5, 10 * 5, 0]
    assert table.best.tolist() == pytest.approx([row["best"] for row in rows]) == [500] * 3
    assert set(table.case) == {"'=1.json"}  # no formula for a spreadsheet
    assert [attempt["seed"] for attempt in rows[0]["attempts"]] == [7, 8]


@pytest.mark.parametrize("budget", [("--evaluations", 2000), ("--time-limit", 0.05)])
def test_the_plot_ends_at_the_median_runs_gap(gridclear, budget):
    flags = "--solvers", "de,auto", "--runs", 3, *budget, "--json", "--report", "r.html"
    row = json.loads(gridclear("compare", "ed13-valve", *flags).stdout)["rows"][0]
    data = re.search(r'id="data">(.*?)</script>', Path("r.html").read_text(), re.DOTALL)[1]
    chart = json.loads(data)["charts"]["case-1"]
    median, gaps = -sorted(run["welfare"] for run in row["attempts"])[1], chart["data"][1]["y"]
    assert [trace["name"] for trace in chart["data"]] == ["de", "de", "auto", "auto"]
    assert gaps[-1] == pytest.approx(100 * (1 - row["bound"] / median))
    assert gaps == sorted(gaps, reverse=True)
    assert (chart["layout"]["xaxis"]["title"]["text"] == "Seconds") == ("--time-limit" in budget)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--solvers", "de,cbs"], "did you mean 'cba'"),
        (["--solvers", "de,de"], "names 'de' twice"),
        (["--solvers", "de,"], "empty name"),
        (["--solvers", "de:f"], "--solvers: 'f' is not NAME=NUMBER"),
        (["--solvers", "de:f=3"], "from 0 to 2"),
        (["--solvers", "exact"], "exact needs a convex case"),
        (["--solvers", "de", "--param", "pull=1"], "none of these solvers has 'pull'"),
        (["--evaluations", 5, "--time-limit", 1], "one budget"),
        (["--time-limit", 0], "above 0"),
        (["--json", "--csv"], "--csv"),
        (["--out", "r.txt"], "must end in .json or .csv"),
    ],
)
def test_bad_flags_are_refused(gridclear, arguments, cause):
    run = gridclear("compare", "ed3-valve", *arguments)
    assert (run.returncode, run.stdout) == (2, "")
    assert cause in run.stderr


def test_solvers_lists_the_methods_and_the_papers_defaults(gridclear):
    assert re.search(r"^cba +Chaotic bat", gridclear("solvers").stdout, re.MULTILINE)
    assert re.search(r"^cr .* 0.9 +0 to 1$", gridclear("solvers", "de").stdout, re.MULTILINE)
    (listed,) = json.loads(gridclear("solvers", "bft-pso", "--json").stdout)
    assert listed["parameters"]["pull"]["default"] == 2.5
    assert gridclear("solvers", "magic").returncode == 2


def test_a_papers_method_and_its_settings_work_through_the_service(gridclear, service):
    flags = "--solver", "cba", "--param", "population=8", "--param", "iterations=5", "--json"
    local = json.loads(gridclear("clear", "ed3-valve", *flags).stdout)
    options = SolveOptions(solver="cba", parameters={"population": 8, "iterations": 5})
    remote = service.client.clear(read_case("ed3-valve"), options)
    assert (remote.welfare, remote.evaluations) == (local["welfare"], 8 + 5 * 8 * 2)
