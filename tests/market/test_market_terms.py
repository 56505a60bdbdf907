"""Short reserve, registered capacity and the make-whole choice, in cases and in their files."""

import pytest

from gridclear.market import (
    InvalidInputError,
    case_frames,
    read_case,
    result_frames,
    verify,
    write_case,
)
from gridclear.v1.result_pb2 import Result

CASE = {
    "periods": 2,
    "period_minutes": 30,
    "load_mw": [50, 90],
    "reserve_mw": 30,
    "reserve_shortage_price": 700,
    "minimums_at_own_risk": True,
    "generators": [{"id": "A", "registered_capacity_mw": 100}],
    "customers": [{"id": "mill", "registered_capacity_mw": 0}],
    "offers": [{"generator": "A", "blocks": [{"mw": 100, "price": 10}]}],
}
SCHEDULE = {
    "generators": [{"id": "A", "mw": [50, 90]}],
    "customers": [{"id": "mill", "mw": [0, 0]}],
}


def test_short_reserve_is_a_cost_with_a_price_and_a_violation_without():
    audit = verify(read_case(CASE), Result(**SCHEDULE))
    assert audit.feasible
    assert audit.reserve_shortage_mw.tolist() == [0, 20]
    assert (audit.imbalance_cost, audit.welfare) == (20 * 700 / 2, -7000 - 140 * 10 / 2)
    audit = verify(read_case(CASE | {"reserve_shortage_price": None}), Result(**SCHEDULE))
    assert [(v.rule, v.period, v.amount) for v in audit.violations] == [("reserve", 2, 20)]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"reserve_shortage_price": -1}, "reserve_shortage_price: must be at least 0"),
        (
            {"generators": [{"id": "A", "registered_capacity_mw": 99}]},
            "blocks: 100 MW is above the registered capacity of 'A', 99 MW",
        ),
        (
            {"bids": [{"customer": "mill", "max_mw": 1, "curves": [{"linear": 5}]}]},
            "max_mw: 1 MW is above the registered capacity of 'mill', 0 MW",
        ),
    ],
)
def test_refusals(change, words):
    with pytest.raises(InvalidInputError, match=words):
        read_case(CASE | change)


@pytest.mark.parametrize("name", ["case.json", "case.xlsx", "tables"])
def test_files_keep_the_terms(name, tmp_path):
    write_case(read_case(CASE), tmp_path / name)
    assert read_case(tmp_path / name).to_message() == read_case(CASE).to_message()


def test_a_flag_in_a_table_is_yes_or_no():
    frames = case_frames(read_case(CASE))
    market = frames["market"]
    market.loc[market.setting == "minimums_at_own_risk", "value"] = "maybe"
    with pytest.raises(InvalidInputError, match="must be yes or no, not 'maybe'"):
        read_case(frames)


def test_result_tables_show_when_periods_start():
    times = [{"seconds": 0}, {"seconds": 1800}]
    frames = result_frames(Result(prices=[1, 2], period_start_times=times, **SCHEDULE))
    expected = ["1970-01-01T00:00:00Z", "1970-01-01T00:30:00Z"]
    assert frames["periods"].start_time.tolist() == expected
    assert frames["schedule"].start_time.tolist() == expected * 2
