from pytest import approx

from tests.solvers.markets import cleared, unit


def accounts(result):
    return {account.id: account for account in result.settlement.accounts}


def test_energy_reserve_and_emission_over_half_an_hour():
    coal = unit("coal", (100, 15), emission={"linear": 1})
    gas = unit("gas", (200, 50), reserve_limit_mw=0)
    result = cleared(
        [110],
        [coal, gas],
        [unit("mill", (40, 80))],
        reserve_mw=[30],
        emission_price=5,
        period_minutes=30,
    )
    coal, gas, mill = accounts(result).values()
    assert (coal.energy, coal.reserve, coal.emission_charge) == (
        [70 * 50 / 2],
        [30 * 30 / 2],
        [-70 * 5 / 2],
    )
    assert coal.profit == approx([(70 * (50 - 15 - 5) + 30 * 30) / 2])
    assert (gas.payment, gas.profit) == (approx([80 * 50 / 2]), approx([0]))
    assert (mill.payment, mill.profit) == ([-40 * 50 / 2], [40 * (80 - 50) / 2])
    assert result.settlement.load_payment == [-110 * 50 / 2]
    assert result.settlement.operator_balance == approx([(70 * 5 - 30 * 30) / 2])


def test_make_whole_cancels_the_loss_over_the_horizon_not_each_periods():
    # It loses 10 × 40 at a price of 20, and gains 10 × 30 at a price of 90.
    must_run = unit("M", (10, 60), min_mw=10)
    must_run = accounts(cleared([50, 150], [must_run, unit("A", (100, 20), (100, 90))]))["M"]
    assert must_run.profit == approx([-400, 300])
    assert must_run.make_whole == approx([100, 0])


def test_a_unit_held_below_its_zone_reports_what_it_would_rather_earn():
    # The hull price is 20, at which B loses 30 on each of its 15 MW and would rather stop.
    result = cleared([55], [unit("A", (100, 20), zones=[(40, 70)]), unit("B", (100, 50))])
    assert result.prices == [20]
    assert accounts(result)["B"].lost_opportunity == approx([450])
    assert accounts(result)["B"].make_whole == approx([450])
    assert result.settlement.operator_balance == approx([-450])


def test_generators_are_paid_by_their_marginal_loss_factor():
    result = cleared(
        [90], [unit("A", (200, 20))], losses={"rows": [{"generator": "A", "b": [0.001]}]}
    )
    assert accounts(result)["A"].energy == approx([100 * 25 * 0.8])
    assert result.settlement.operator_balance == approx([90 * 25 - 100 * 20])


def test_load_that_is_not_served_does_not_pay():
    result = cleared([130], [unit("A", (100, 20))], shortage_price=500)
    assert result.settlement.load_payment == approx([-100 * 500])


def test_any_id_and_any_length_of_series_survive_the_wire():
    name = "Ünit 電 " + "x" * 150
    result = cleared([5] * 3000, [unit(name, (10, 2))])
    assert result.generators[0].id == name
    assert accounts(result)[name].energy == [10] * 3000


def test_a_minimum_at_own_risk_is_not_made_whole_on_either_side():
    sellers = [unit("M", (10, 60), min_mw=10), unit("A", (100, 20))]
    buyers = [unit("mill", (5, 8), min_mw=5)]
    paid, unpaid = (
        accounts(cleared([50], sellers, buyers, minimums_at_own_risk=choice))
        for choice in (False, True)
    )
    assert (paid["M"].make_whole, paid["mill"].make_whole) == ([10 * 40], [5 * 12])
    assert (unpaid["M"].make_whole, unpaid["mill"].make_whole) == ([0], [0])


def test_a_minimum_at_own_risk_includes_what_ramps_and_zones_add_to_it():
    # From 50 MW it can fall to 30, which its zone lifts to 35, and then to 15.
    slow = unit("S", (50, 60), zones=[(25, 35)], initial_mw=50, ramp_down_mw_per_hour=20)
    result = cleared([90, 90], [slow, unit("A", (100, 20))], minimums_at_own_risk=True)
    assert accounts(result)["S"].profit == approx([-35 * 40, -15 * 40])
    assert accounts(result)["S"].make_whole == [0, 0]


def test_a_loss_above_the_minimum_is_still_made_whole():
    # The price is 20. B must give 15 MW, of which it chose 5 itself.
    sellers = [unit("A", (100, 20), zones=[(40, 70)]), unit("B", (100, 50), min_mw=5)]
    result = cleared([55], sellers, minimums_at_own_risk=True)
    assert accounts(result)["B"].make_whole == approx([10 * 30])
