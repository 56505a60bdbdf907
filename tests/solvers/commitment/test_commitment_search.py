"""The searches over commitments, with no branching behind them."""

from threading import Event

import numpy as np
import pytest
from pytest import approx

from benchmarks import systems
from gridclear import Case, SolveOptions, clear, read_case
from gridclear.market.errors import InfeasibleError
from gridclear.solvers import CancelledError
from gridclear.solvers.commitment import walker
from gridclear.solvers.commitment.hull import hull_pieces
from gridclear.solvers.heuristics.incumbent import Incumbent
from gridclear.solvers.packing import pack
from tests.solvers.enumeration import Enumeration
from tests.solvers.markets import market, unit
from tests.solvers.methods.test_control import bits
from tests.solvers.whole_markets import whole_market
from tests.solvers.wide_markets import rescaled
from tests.support import make_case, outside_check, shared

NO_BRANCHING = {"branching": 0}


def rts(day):
    return read_case(shared(f"samples/pglib-uc/rts_gmlc/2020-{day}.json.gz"))


def steps_of(result, stage):
    pairs = zip(result.effort.step_names, result.effort.steps, strict=True)
    return [count for name, count in pairs if name == stage]


def test_the_search_alone_finds_the_enumerated_optimum_in_any_units():
    improved = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        document = whole_market(seed, grid=seed % 3 == 0, stops=3, bids=seed % 2, dear=seed % 4 > 1)
        mw, price = 2.0 ** rng.integers((-5, -10), (10, 14))
        case = make_case(rescaled(document, mw, price))
        try:
            first = clear(
                case, SolveOptions(threads=1, parameters={"branching": 0, "switching": 0})
            )
        except InfeasibleError:
            continue
        best = Enumeration(document).share().welfare()
        found = clear(case, SolveOptions(threads=1, parameters=NO_BRANCHING))
        close = 1e-5 * (abs(best) + 1_000)
        assert found.welfare / mw / price == approx(best, abs=close), seed
        improved += first.welfare / mw / price < best - close
    assert improved >= 3


def test_the_hull_bridges_a_zone_and_a_falling_price():
    case = market([50], [unit("A", (20, 30), (20, 10), (60, 40), zones=[(50, 70)])])
    pieces = hull_pieces(pack(case)).segments
    assert pieces["hi"][0] == 40 and pieces["hi"][-1] == 100
    assert pieces["c1"][0] == approx(20) and pieces["c1"][1:] == approx(40)


def valve_day(seed):
    """Few valve-point units, with every rule that a start or a stop brings with it."""
    rng = np.random.default_rng(seed)
    message = systems.with_start_ups(
        Case.from_message(systems.enlarged("ded5-valve", 1, periods=16))
    )
    message.load_mw[:] = [0.85 * mw for mw in message.load_mw]
    message.reserve_mw[:] = [20]
    message.reserve_within_ramp = bool(seed % 2)
    for generator, offer in zip(message.generators, message.offers, strict=True):
        rules = generator.commitment
        rules.min_up_hours, rules.min_down_hours = rng.integers(1, 4, 2)
        rules.startup_limit_mw, rules.shutdown_limit_mw = offer.min_mw + rng.integers(5, 60, 2)
        offer.shutdown_cost = rng.integers(30)
    return Case.from_message(message)


def test_a_schedule_with_switched_units_costs_what_the_kernel_says(monkeypatch):
    offered, offer = [], Incumbent.offer_from_search

    def noted(incumbent, problem, cost, mw):
        offered.append((problem.on.tobytes(), problem.score(mw), cost))
        offer(incumbent, problem, cost, mw)

    monkeypatch.setattr(Incumbent, "offer_from_search", noted)
    monkeypatch.setattr("gridclear.solvers.stages.commitment.suits", lambda state: False)
    seeds = range(6)
    for seed in seeds:
        clear(valve_day(seed), SolveOptions(max_evaluations=40_000, parameters=NO_BRANCHING))
    assert len({on for on, _, _ in offered}) > len(seeds) + 2
    for _, score, cost in offered:
        assert score.feasible and score.cost == approx(cost, rel=1e-9)


def test_a_program_that_the_simplex_has_no_room_for_leaves_the_first_commitment(monkeypatch):
    case = read_case(shared("cases/uc-kazarlis-10.json"))
    first = clear(case, SolveOptions(parameters={"branching": 0, "switching": 0}))
    monkeypatch.setattr(walker, "_MAX_SLOTS", 2)
    assert clear(case, SolveOptions(parameters=NO_BRANCHING)).welfare == approx(first.welfare)
    assert clear(case, SolveOptions(time_limit_seconds=60)).optimal


def test_a_hard_day_repeats_on_any_number_of_threads():
    def run(threads):
        options = SolveOptions(threads=threads, max_evaluations=2_000, parameters=NO_BRANCHING)
        return clear(rts("12-23"), options)

    one, three = run(1), run(3)
    assert steps_of(one, "commitment_search")[0] > 2
    assert (one.generators, one.effort) == (three.generators, three.effort)


def test_a_replay_repeats_the_search_that_ran_beside_the_branching():
    case = read_case(shared("cases/uc-kazarlis-100.json"))
    steps = {"lagrangian_relaxation": [400], "commitment_search": [1, 1], "branch_and_cut": [6, 1]}

    def replayed(generations):
        pairs = [(name, count) for name, counts in steps.items() for count in counts]
        pairs += [("branch_and_cut", generations), ("branch_and_cut", 1)]
        names, counts = zip(*pairs, strict=True)
        effort = {"steps": counts, "step_names": names}
        return clear(case, SolveOptions(time_limit_seconds=1, threads=1, effort=effort))

    assert replayed(10).welfare > replayed(0).welfare
    options = SolveOptions(time_limit_seconds=3, threads=2)
    timed = clear(case, options)
    options.effort.CopyFrom(timed.effort)
    assert bits(clear(case, options)) == bits(timed)


def test_a_cancel_ends_the_search_and_its_progress_was_shown():
    cancel, seen = Event(), []

    def listen(progress):
        seen.append(progress)
        if progress.generations >= 3:
            cancel.set()

    with pytest.raises(CancelledError):
        clear(rts("11-25"), cancel=cancel, progress=listen)
    assert seen[-1].generations < 100 and seen[-1].welfare < seen[-1].welfare_bound


@pytest.mark.slow
@pytest.mark.parametrize(("day", "best"), [("01-27", 1_230_475.37), ("12-23", 2_707_458.25)])
def test_default_settings_come_near_the_optimum_of_a_hard_day(day, best):
    case = Case.from_message(systems.rounded(rts(day), 12))
    result = clear(case)
    assert outside_check(case, result)[1] == []
    assert -result.welfare_bound <= best * (1 - 1e-9) <= -result.welfare <= best * 1.0025
