"""Reserve products in markets whose answers are known, from hand arithmetic or from HiGHS."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from gridclear import (
    Case,
    InfeasibleError,
    InvalidInputError,
    SolveOptions,
    clear,
    read_case,
)
from gridclear.market import verify
from gridclear.service.rules.timeline import laid_on
from gridclear.solvers import frontier
from gridclear.solvers.packing import pack
from gridclear.solvers.reserves.priced_in import priced_in
from gridclear.v1.result_pb2 import CAUSE_RESERVE
from gridclear.v1.solve_pb2 import STAGE_SEARCH
from tests.solvers.markets import market, mw_of, unit
from tests.support import outside_check, shared

PUZZLES = Path(__file__).parent / "puzzles"
ANSWERS = json.loads((PUZZLES / "answers.json").read_text())


def spin(mw, offers, product=(), **requirement):
    """The fields of one product and its requirement. `offers` has each unit's MW and price."""
    return {
        "reserve_products": [{"id": "Spin", **dict(product)}],
        "reserve_offers": [
            {"unit": name, "product": "Spin", "blocks": [{"mw": size, "price": price}]}
            for name, (size, price) in offers.items()
        ],
        "reserve_requirements": [{"id": "Need", "products": ["Spin"], "mw": mw, **requirement}],
    }


def awards_of(result):
    return {award.unit: list(award.mw) for award in result.reserve_awards}


def money(result, name):
    return {account.id: sum(getattr(account, name)) for account in result.settlement.accounts}


@pytest.mark.parametrize("solver", ["auto", "bfde"])
@pytest.mark.parametrize("name", [name for name in ANSWERS if "welfare" in ANSWERS[name]])
def test_a_puzzle_gives_its_answer(name, solver):
    answer = ANSWERS[name]
    result = clear(read_case(PUZZLES / f"{name}.json"), SolveOptions(solver=solver))
    assert result.optimal and result.prices_converged
    assert mw_of(result) == {unit_id: approx(mw, abs=1e-6) for unit_id, mw in answer["mw"].items()}
    for field in answer.keys() & {"welfare", "cost", "benefit", "prices", "reserve_prices"}:
        assert getattr(result, field) == approx(answer[field], abs=1e-6)
    for field, entries in (
        ("reserve_prices_by", result.reserve_requirements),
        ("bus_prices", result.buses),
    ):
        found = {entry.id: approx(entry.prices, abs=1e-6) for entry in entries}
        assert answer.get(field, found) == found


@pytest.mark.parametrize("committable", [False, True])
def test_a_requirement_that_cannot_be_met_is_named(committable):
    rules = {"commitment": {}} if committable else {}
    case = market([80], [unit("Gas", (100, 30), **rules)], **spin([50], {"Gas": (60, 1)}))
    with pytest.raises(InfeasibleError, match="requirement Need is 30 MW short") as refusal:
        clear(case)
    [obstacle] = refusal.value.report.obstacles
    assert refusal.value.report.proven
    assert (obstacle.cause, obstacle.requirement, obstacle.units) == (
        CAUSE_RESERVE,
        "Need",
        ["Gas"],
    )


def test_equal_offers_share_no_more_than_is_required():
    units = [unit("A", (100, 10)), unit("B", (100, 20)), unit("C", (100, 20))]
    result = clear(market([50], units, **spin([30], {"A": (0, 0), "B": (20, 0), "C": (40, 0)})))
    assert awards_of(result) == {"A": [0], "B": approx([10]), "C": approx([20])}
    assert result.reserve_requirements[0].prices == [0]


def test_shortage_beyond_the_curve_costs_the_higher_of_two_prices():
    fields = spin([30], {}, shortage_blocks=[{"mw": 10, "price": 100}])
    for shortage_price, price in ((40, 100), (700, 700)):
        case = market([50], [unit("A", (100, 10))], reserve_shortage_price=shortage_price, **fields)
        result = clear(case)
        [need] = result.reserve_requirements
        assert (need.shortage_mw, need.prices) == ([30], [price])
        assert result.imbalance_cost == approx(10 * 100 + 20 * price)
        assert result.notes == ["The reserve requirement Need falls short in period 1."]


@pytest.mark.parametrize("at_own_risk", [False, True])
def test_a_unit_that_is_started_for_reserve_is_made_whole(at_own_risk):
    peaker = unit("Peaker", (100, 30), min_mw=20, no_load_cost=500, commitment={})
    fields = spin([40], {"Peaker": (80, 2)}) | {"minimums_at_own_risk": at_own_risk}
    result = clear(market([50], [unit("Base", (100, 10)), peaker], **fields))
    # To be on loses 500 + 20 · (30 − 10), which the convex-hull price spreads over all 80 MW.
    price = 2 + 900 / 80
    assert result.reserve_awards[0].prices == approx([price])
    assert money(result, "reserve")["Peaker"] == approx(40 * price)
    for name in ("make_whole", "lost_opportunity"):
        assert money(result, name) == approx({"Base": 0, "Peaker": 450}, abs=1e-4)
    assert sum(result.settlement.operator_balance) == approx(-40 * price - 450)


def test_a_loss_that_its_own_minimum_forces_is_not_paid_for_reserve_that_it_did_not_sell():
    forced = unit("Forced", (100, 30), min_mw=20)
    peaker = unit("Peaker", (100, 30), min_mw=20, no_load_cost=500, commitment={})
    fields = spin([40], {"Forced": (5, 1), "Peaker": (80, 2)}) | {"minimums_at_own_risk": True}
    result = clear(market([60], [unit("Base", (100, 10)), forced, peaker], **fields))
    assert money(result, "profit")["Forced"] < -300
    assert money(result, "make_whole")["Forced"] == 0


def test_a_unit_holds_offline_reserve_only_once_its_down_time_is_over():
    rules = {"initially_on": True, "min_down_hours": 2, "start_minutes": 10}
    peaker = unit("Peaker", (50, 90), min_mw=40, commitment=rules)
    fields = spin([30], {"Base": (30, 8), "Peaker": (30, 1)}, {"offline": True})
    result = clear(market([50] * 4, [unit("Base", (100, 10)), peaker], **fields))
    assert awards_of(result) == {"Base": [30, 30, 0, 0], "Peaker": [0, 0, 30, 30]}
    assert result.optimal and result.reserve_requirements[0].prices == approx([8, 8, 1, 1])


def test_storage_that_would_gain_by_cycling_keeps_to_one_direction():
    battery = {"id": "B", "capacity_mwh": 20, "initial_mwh": 20, "discharge_efficiency": 0.5}
    offer = {"storage": "B", "charge_mw": 30, "discharge_mw": 30}
    fields = spin(
        [0, 10], {"B": (10, 1)}, {"down": True}, shortage_blocks=[{"mw": 10, "price": 99}]
    )
    wind = unit("Wind", (100, -20))
    result = clear(market([50, 50], [wind], storages=[battery], storage_offers=[offer], **fields))
    # It pays to sell 10 MW, which empties it, and is paid to buy as much as leaves room for 10.
    assert mw_of(result)["B"] == approx([10, -10])
    assert result.optimal and result.welfare == approx(20 * 100 - 10)


def test_a_published_method_refuses_the_products_by_name():
    case = market([50], [unit("A", (100, 10))], **spin([5], {"A": (10, 1)}))
    with pytest.raises(InvalidInputError, match="cannot clear a case with reserve products"):
        clear(case, SolveOptions(solver="de"))


def test_each_point_of_a_frontier_keeps_the_requirement():
    units = [unit("Coal", (100, 10), emission={"linear": 1}), unit("Gas", (100, 30))]
    points = frontier(market([100], units, **spin([20], {"Gas": (50, 3)})), points=3).points
    assert [(point.emission, point.cost) for point in (points[0], points[-1])] == [
        approx((100, 1060)),
        approx((20, 200 + 2400 + 60), abs=1e-3),
    ]
    assert all(awards_of(point) == {"Gas": approx([20])} for point in points)


def test_the_search_sees_each_cost_less_what_the_best_awards_would_earn():
    fields = spin([10], {"A": (30, 2)}, {"response_minutes": 10})
    problem = pack(market([50], [unit("A", (100, 10), ramp=120)], **fields))
    prices = problem.shared.prices(np.array([0.0, 7.0]))
    mw = np.array([[50.0]])
    seen = priced_in(problem, prices, mw, problem.products.best_awards(problem, mw))
    # Its ramp reaches 20 MW, and each earns 7 − 2.
    costs = [seen.rates(np.array([[own]]))[0].item() for own in (50.0, 80.0, 90.0, 100.0)]
    assert costs == approx([500 - 100, 800 - 100, 900 - 50, 1000])


def valve_day():
    day = laid_on(read_case("ded10-valve").to_message(), range(7, 15))
    day.reserve_products.add(id="Up", response_minutes=20)
    day.reserve_products.add(id="Down", response_minutes=10, down=True)
    day.reserve_requirements.add(id="Up", products=["Up"], mw=[70])
    day.reserve_requirements.add(id="Down", products=["Down"], mw=[30])
    for k, generator in enumerate(day.generators):
        for product in ("Up", "Down"):
            day.reserve_offers.add(unit=generator.id, product=product).blocks.add(mw=25, price=k)
    return Case.from_message(day)


@pytest.mark.parametrize("solver", ["auto", "bfde"])
def test_the_search_gains_on_valve_points_and_repeats_on_any_number_of_threads(solver):
    case = valve_day()
    one, two = (
        clear(case, SolveOptions(solver=solver, threads=threads, max_evaluations=100_000))
        for threads in (1, 2)
    )
    assert verify(case, one).feasible and one.gap < 0.005
    assert STAGE_SEARCH in {point.stage for point in one.convergence}
    assert (one.generators, one.reserve_awards) == (two.generators, two.reserve_awards)


@pytest.mark.parametrize("seconds", [0.15, 0.6])
def test_a_run_that_is_cut_short_is_replayed(seconds):
    case = valve_day()
    options = SolveOptions(time_limit_seconds=seconds)
    first = clear(case, options)
    options.effort.CopyFrom(first.effort)
    again = clear(case, options)
    assert first.welfare <= first.welfare_bound
    assert (again.reserve_awards, again.settlement) == (first.reserve_awards, first.settlement)


def reference_day(name):
    references = json.loads(shared("references-reserves.json").read_text())
    return read_case(shared(f"cases/{name}.json.gz")), references[name]


@pytest.mark.parametrize("name", ["res-rts-fixed", "res-rts-fixed-october"])
def test_a_convex_day_has_the_welfare_and_prices_of_an_outside_solver(name):
    case, known = reference_day(name)
    result = clear(case)
    assert result.optimal and result.welfare == approx(known["best_welfare"], abs=1e-3)
    assert outside_check(case, result)[1] == []
    found = {entry.id: entry.prices for entry in (*result.reserve_requirements, *result.buses)}
    for entry_id, prices in (known["reserve_prices_by"] | known["bus_prices"]).items():
        assert found[entry_id] == approx(prices, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["res-rts-starts-june", "res-valve-day"])
def test_a_day_with_start_ups_is_proven_within_three_thousandths(name):
    case, known = reference_day(name)
    result = clear(case, SolveOptions(gap_tolerance=0.003))
    assert outside_check(case, result)[1] == []
    assert result.gap <= 0.003 and result.welfare_bound >= known["best_welfare"]
