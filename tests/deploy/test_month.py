"""The month's benchmark in short, and its check of the midnights on days made by hand."""

import pytest

from benchmarks.month import midnights, story
from benchmarks.month.__main__ import live_through
from gridclear.v1.case_pb2 import Case
from gridclear.v1.result_pb2 import Result


@pytest.mark.deployment
def test_a_weekend_with_trips_a_kill_and_a_clock_change_holds_together(postgres, tmp_path):
    found = live_through(story.WEEKEND, tmp_path, postgres.new_database(), time_limit_seconds=1)
    assert found.faults == []
    assert (found.counts["hours"], found.counts["kills"]) == (24 + 23 + 24, 1)
    # Three days, two trips, and Sunday again after Saturday's late trip.
    assert found.counts["versions"] == 6
    assert found.counts["runs taken over"] >= 1


def day(mw, store_mw=(0, 0), level_mwh=(10, 10)):
    coal = {"id": "coal", "mw": mw, "on": [power > 0 for power in mw]}
    return Result(
        generators=[coal], storages=[{"id": "store", "mw": store_mw, "level_mwh": level_mwh}]
    )


@pytest.mark.parametrize(
    ("first", "second", "fault"),
    [
        (day([40, 60]), day([40, 0]), None),
        (day([40, 40]), day([61, 61]), "period 1: coal moves by 21 MW"),
        (day([40, 60]), day([39, 39]), "period 1: coal moves by -21 MW"),
        (day([0, 40]), day([0, 0]), "period 1: coal stops after 1 h, from 40 MW"),
        (day([40, 60]), day([0, 0]), "period 1: coal stops after 2 h, from 60 MW"),
        (day([0, 0]), day([51, 51]), "period 1: coal starts after inf h, at 51 MW"),
        (day([40, 40]), day([0, 40]), "period 2: coal starts after 1 h, at 40 MW"),
        (
            day([0, 0], (0, -4), (10, 12)),
            day([0, 0]),
            "period 1: store holds 12 MWh, told 10",
        ),
        (day([0, 0]), day([0, 0], (0, 1), (10, 8)), "period 2: store holds 8 MWh, told 8"),
    ],
)
def test_the_check_of_midnights_finds_each_kind_of_fault(first, second, fault):
    times = {"min_up_hours": 2, "min_down_hours": 2}
    rules = times | {"startup_limit_mw": 50, "shutdown_limit_mw": 50}
    ramps = {"ramp_up_mw_per_hour": 20, "ramp_down_mw_per_hour": 20}
    levels = {"capacity_mwh": 20, "initial_mwh": 10, "final_mwh": 10}
    case = Case(
        generators=[{"id": "coal", "commitment": rules, **ramps}],
        storages=[{"id": "store", "charge_efficiency": 0.5, "discharge_efficiency": 0.5, **levels}],
    )
    found = list(midnights.faults(case, {"Monday": first, "Tuesday": second}, {}))
    assert found == ([f"Tuesday {fault}"] if fault else [])
