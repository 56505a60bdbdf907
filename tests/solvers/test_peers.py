"""The programs that the benchmarks time gridclear against must model the same market."""

import json
import time
from functools import partial

import pytest

from benchmarks.peers import plain, three_binary
from benchmarks.racing import Found, lap
from gridclear import read_case
from tests.support import shared


def puzzle(folder, name):
    answer = json.loads(shared(f"{folder}/answers.json").read_text())[name]
    return read_case(shared(f"{folder}/{name}.json")), answer["welfare"]


@pytest.mark.parametrize(
    "name",
    [
        *("store-at-a-negative-price", "store-in-quarter-hours", "phase-shifter"),
        *("loop-flow-price-above-every-offer", "two-zones-asymmetric-link"),
    ],
)
def test_the_plain_program_solves_the_puzzles(name):
    case, welfare = puzzle("puzzles-network", name)
    assert plain.prepare(case)() == pytest.approx((welfare, welfare))


@pytest.mark.parametrize(
    "name",
    [
        *("hot-or-cold-start", "hull-price-spreads-the-start", "reserve-forces-a-start"),
        *("stop-from-too-high", "up-time-carried-in"),
    ],
)
def test_the_three_binary_program_solves_the_puzzles(name):
    case, welfare = puzzle("puzzles-commitment", name)
    assert three_binary.prepare(case, 0.0)() == pytest.approx((welfare, welfare))


@pytest.mark.parametrize("found", [Found(-98, -97), Found(-103, -102), Found(float("nan"), -99)])
def test_an_answer_that_contradicts_the_reference_is_refused(found):
    Found(-101, -99.5).check(Found(-100, -99), "a loose answer")
    with pytest.raises(RuntimeError, match="the peer is wrong"):
        found.check(Found(-100, -99), "the peer")


def test_a_peer_is_ended_at_its_limit():
    assert lap(partial(partial, time.sleep, 3600), 0.01) is None
