"""The plan that a result shows, and the replay of its stages by name."""

import re

import pytest

from gridclear import SolveOptions, clear, read_case
from gridclear.v1 import solve_pb2 as pb
from tests.solvers import whole_markets
from tests.solvers.markets import market, unit
from tests.solvers.methods.test_control import bits
from tests.support import ROOT, make_case

CONVEX = market([50], [unit("A", (100, 20))])
COMMITMENT = make_case(whole_markets.whole_market(89, stores=1, grid=True, stops=2))


def stages(result, status=pb.STAGE_STATUS_RAN):
    return [stage.name for stage in result.plan if stage.status == status]


def test_a_convex_case_takes_one_stage():
    assert [(stage.name, stage.time_share) for stage in clear(CONVEX).plan] == [("exact", 1)]


def test_a_stage_with_nothing_to_gain_is_shown_as_not_needed():
    result = clear(read_case("ed13-valve"))
    assert {"search", "single_period_branch_and_bound"} < set(stages(result))
    assert result.optimal and "branch_and_cut" in stages(result, pb.STAGE_STATUS_NOT_NEEDED)


def test_with_no_time_only_the_needed_stages_run():
    result = clear(read_case("ded5-valve"), SolveOptions(time_limit_seconds=1e-9))
    needed = ["capacity_check", "first_schedule", "lagrangian_relaxation", "convex_hull_prices"]
    assert stages(result) == [*needed, "final_dispatch"]
    assert stages(result, pb.STAGE_STATUS_OUT_OF_TIME) == result.effort.skipped_stages != []


@pytest.mark.parametrize(
    ("fields", "left_out"),
    [
        ({"parameters": {"branching": 0}}, {"branch_and_cut"}),
        ({"parameters": {"switching": 0}}, {"commitment_search"}),
    ],
)
def test_options_take_stages_out_of_the_plan(fields, left_out):
    def planned(**fields):
        return {stage.name for stage in clear(COMMITMENT, SolveOptions(**fields)).plan}

    assert planned() - planned(**fields) == left_out


def test_a_published_method_shows_its_search_and_its_bound():
    result = clear(read_case("ed3-valve"), SolveOptions(solver="de", max_evaluations=100))
    assert stages(result) == ["search", "lagrangian_relaxation"]


def test_a_replay_gives_each_stage_its_own_steps_in_whatever_order_they_are_listed():
    case = read_case("ded5-valve-loss")
    timed = {"time_limit_seconds": 0.3, "threads": 1}
    first = clear(case, SolveOptions(effort={"steps": [30, 5, 2, 3, 4]}, **timed))
    steps = list(zip(first.effort.step_names, first.effort.steps, strict=True))
    names, counts = zip(*sorted(steps, key=lambda step: step[0]), strict=True)
    assert list(names) != first.effort.step_names

    def replayed(**effort):
        return bits(clear(case, SolveOptions(effort=effort, **timed)))

    assert replayed(steps=counts, step_names=names) == bits(first)
    assert replayed(steps=counts) != bits(first)


@pytest.mark.parametrize("damage", ["a name", "a count", "the time limit"])
def test_a_replay_that_cannot_follow_its_effort_says_so(damage):
    case = read_case("ded5-valve")
    options = SolveOptions(time_limit_seconds=0.3, effort={"steps": [30, 5, 2, 3, 4]})
    options.effort.CopyFrom(clear(case, options).effort)
    assert "effort" not in " ".join(clear(case, options).notes)
    if damage == "a name":
        options.effort.step_names[0] = "unknown"
    elif damage == "a count":
        del options.effort.steps[-1]
    else:
        options.ClearField("time_limit_seconds")
    assert "does not repeat" in " ".join(clear(case, options).notes)


def test_the_manual_lists_every_stage():
    names = re.findall(r'(?:Stage\(\s*|name=)"(\w+)"', (ROOT / "solvers/plan.py").read_text())
    manual = (ROOT / "docs/solver.md").read_text()
    assert len(names) > 20 and [name for name in names if f"`{name}`" not in manual] == []
