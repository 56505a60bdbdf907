"""Reserve offers as orders, and the requirements as the operator changes them."""

import pytest
from pytest import approx

from gridclear.market import InvalidInputError
from gridclear.service.rules.ramp_relaxation import relax_to_fit
from gridclear.v1.auction_pb2 import RequirementChange, Withdrawal
from gridclear.v1.case_pb2 import Block, ReserveOffer
from tests.market.reserve_day import cleared
from tests.service.days import LIMITS, audited
from tests.service.harness import daily_market, eventually, offer, refused, small_case


def reserve(unit, price, mw=40, product="spin", periods=()):
    blocks = [Block(mw=mw, price=price)]
    return ReserveOffer(unit=unit, product=product, periods=periods, blocks=blocks)


def reserve_case(load_mw=(50, 150), **fields):
    requirement = {"id": "need", "products": ["spin", "fast"], "mw": [30]}
    terms = {
        "reserve_products": [{"id": "spin"}, {"id": "fast", "response_minutes": 5}],
        "reserve_requirements": [requirement],
        "reserve_shortage_price": 500,
    }
    return small_case(load_mw, **terms | fields)


def awards(result):
    return {(a.unit, a.product): [round(mw, 6) for mw in a.mw] for a in result.reserve_awards}


def test_an_owner_offers_withdraws_and_sees_only_its_own_awards(start):
    service = start(metrics_listen="127.0.0.1:0")
    service.open(case=reserve_case())
    operator = service.connect(token=service.token("operator", "operator"))
    owner = service.connect(token=service.token("owner", units=["coal"]))
    with refused("PERMISSION_DENIED"):
        owner.submit("a", reserve_offers=[reserve("gas", 1)])
    operator.submit("a", reserve_offers=[reserve("gas", 7, mw=10)])
    owner.submit("a", reserve_offers=[reserve("coal", 2), reserve("coal", 1, product="fast")])
    owner.submit("a", offers=[offer("coal", 20)], reserve_offers=[reserve("coal", 3, periods=[2])])
    owner.submit("a", withdrawals=[Withdrawal(unit="coal", product="fast")])
    [placed] = owner.list_orders("a")
    assert list(placed.offers) == [offer("coal", 20)]
    assert list(placed.reserve_offers) == [
        reserve("coal", 2, periods=[1]),
        reserve("coal", 3, periods=[2]),
    ]
    operator.close_auction("a")
    assert awards(audited(operator))["gas", "spin"] == [0, 10]
    view = owner.get_result("a")
    assert awards(view) == {("coal", "spin"): [30, 20]}
    [need] = view.reserve_requirements
    assert (need.prices, need.required_mw, need.shortage_mw) == (approx([2, 33]), [], [])
    assert "held back for 20 MW of spin" in owner.explain("a", "coal", 2).reasons[0].message
    [line] = owner.statement()
    assert line.reserve_by_product["spin"] == line.reserve == approx(30 * 2 + 20 * 33)
    assert [row.price_by_requirement["need"] for row in owner.prices()] == approx([2, 33])
    metrics = service.metrics()
    assert metrics["gridclear_orders_accepted_total{reserve_offer}"] == 4
    assert metrics["gridclear_product_award_mwh{,spin}"] == approx(60)
    assert metrics["gridclear_requirement_price_mean{,need}"] == approx(17.5)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"reserve_offers": [reserve("coal", 4001)]}, r"blocks\[0\].price: .* above the cap 4000"),
        ({"reserve_offers": [reserve("coal", -1)]}, "must be at least 0"),
        ({"reserve_offers": [reserve("coal", 1, product="spinn")]}, "did you mean 'spin'"),
        ({"reserve_offers": [reserve("coal", 1), reserve("coal", 2)]}, "has two reserve_offers"),
        (
            {"reserve_offers": [{"unit": "coal", "product": "spin", "blocks": [{"mw": 1}] * 11}]},
            "over an auction's limit of 10",
        ),
        ({"withdrawals": [Withdrawal(unit="coal", product="slow")]}, r"\[0\].product: there is no"),
    ],
)
def test_a_bad_offer_is_refused(service, changes, fault):
    service.open(case=reserve_case(), **LIMITS)
    with pytest.raises(InvalidInputError, match=fault):
        service.client.submit("a", **changes)


def test_reserve_has_a_cap_of_its_own_and_the_worst_offer_collects_no_more(service):
    service.open(case=reserve_case(), reserve_cap=100, **LIMITS)
    with pytest.raises(InvalidInputError, match="above the cap 100"):
        service.client.submit("a", reserve_offers=[reserve("gas", 101)])
    worst = [reserve("gas", 100, mw=1e8), reserve("mill", 0, mw=1e8), reserve("coal", 0, mw=1e-12)]
    service.client.submit("a", reserve_offers=worst)
    service.client.close_auction("a")
    paid = {
        account.id: sum(account.reserve) for account in audited(service.client).settlement.accounts
    }
    assert paid == approx({"coal": 0, "gas": 2 * 30 * 100, "mill": 0}, abs=1e-6)


def test_storage_that_offers_reserve_may_not_bid_to_be_cycled(service):
    battery = {"id": "battery", "capacity_mwh": 40, "charge_efficiency": 0.9}
    service.open(case=reserve_case(storages=[battery]))

    def priced(charge_price):
        limits = {"storage": "battery", "charge_mw": 9, "discharge_mw": 9}
        return [limits | {"charge_price": charge_price, "discharge_price": 30}]

    submit, held = service.client.submit, [reserve("battery", 1)]
    submit("a", storage_offers=priced(28))
    with pytest.raises(InvalidInputError, match="charge_price of 28 may be at most 27"):
        submit("a", reserve_offers=held)
    submit("a", storage_offers=priced(27), reserve_offers=held)
    with pytest.raises(InvalidInputError, match="'battery' offers reserve, so"):
        submit("a", storage_offers=priced(28))


def test_a_note_says_where_forgone_energy_takes_a_reserve_price_past_its_cap(service):
    service.open(case=reserve_case(reserve_offers=[reserve("coal", 2)]), reserve_cap=10, **LIMITS)
    result = service.clear()
    assert result.reserve_awards[0].prices[0] == approx(2)
    assert "A reserve price passes the cap on reserve offers, 10, in period 2." in result.notes


def test_the_operator_changes_a_requirement_before_the_gate_and_a_shortage_shows(start):
    service = start(metrics_listen="127.0.0.1:0")
    service.open(case=reserve_case(reserve_offers=[reserve("gas", 4)]))
    client = service.client
    for change, fault in (
        (RequirementChange(id="nede", mw=[1]), "did you mean 'need'"),
        (RequirementChange(id="need", mw=[-1]), r"requirements\[0\].mw\[0\]: must be at least 0"),
        (RequirementChange(id="need"), "has 0 values"),
    ):
        with pytest.raises(InvalidInputError, match=fault):
            client.update_requirements("a", [change])
    with pytest.raises(InvalidInputError, match="'need' is changed twice"):
        client.update_requirements("a", [RequirementChange(id="need", mw=[mw]) for mw in (1, 2)])
    client.update_requirements("a", [RequirementChange(id="need", mw=[10, 45])])
    [need] = service.clear().reserve_requirements
    assert (need.prices, need.shortage_mw) == ([4, 500], [0, 5])
    [event] = (e for e in client.list_events() if e.action == "update_requirements")
    assert event.requirements[0].mw == [10, 45]
    [status] = client.status()
    assert "requirement need is short by 5 MW times hours" in status.concerns[0].message
    [short] = (v for k, v in service.metrics().items() if k.startswith("gridclear_day_requirement"))
    assert short == 5
    with refused("WRONG_STATE"):
        client.update_requirements("a", [RequirementChange(id="need", mw=[1])])


def test_a_redispatch_keeps_past_awards_and_takes_new_offers_and_amounts(service):
    offers = [reserve("coal", 2), reserve("gas", 1, periods=[3], product="fast")]
    service.open(case=reserve_case([50, 50, 50], reserve_offers=offers))
    client = service.client
    assert awards(service.clear()) == {("coal", "spin"): [30, 30, 0], ("gas", "fast"): [0, 0, 30]}
    client.redispatch(
        "a",
        from_period=2,
        withdrawals=[Withdrawal(unit="coal"), Withdrawal(unit="gas", product="fast")],
        reserve_offers=[reserve("gas", 6)],
        requirements=[RequirementChange(id="need", mw=[20, 45])],
    )
    result = audited(client)
    assert awards(result) == {("coal", "spin"): [30, 0, 0], ("gas", "spin"): [0, 20, 40]}
    [need] = result.reserve_requirements
    assert (need.required_mw, need.prices) == ([30, 20, 45], approx([2, 6, 500]))
    assert all(award.prices == need.prices for award in result.reserve_awards)
    change = {
        line.unit: dict(line.reserve_by_product) for line in client.statement() if line.version == 2
    }
    assert change["coal"] == approx({"spin": -60})
    assert change["gas"] == approx({"fast": -30, "spin": 20 * 6 + 40 * 500})


def test_a_spliced_day_has_ramps_wide_enough_for_the_awards_of_its_past():
    case, result = cleared()
    book = case.to_message()
    book.generators[0].ramp_up_mw_per_hour = book.generators[2].ramp_up_mw_per_hour = 1
    coal, _, peaker = relax_to_fit(book, result).generators
    # 20 MW in 10 minutes; and 10 MW above its minimum in the 10 minutes that its start leaves.
    assert (coal.ramp_up_mw_per_hour, peaker.ramp_up_mw_per_hour) == approx((120, 60))


def test_standing_reserve_offers_outlast_a_new_definition_and_an_archive_keeps_the_prices(
    service, tmp_path
):
    client = service.client
    one_day = dict.fromkeys(("first_delivery_date", "last_delivery_date"), "2030-01-12")
    market = daily_market(reserve_case([50], periods=0), **one_day)
    client.define_market(market)
    client.submit(market_id="de", reserve_offers=[reserve("gas", 4), reserve("mill", 1)])
    market.case.reserve_requirements[0].mw[:] = [25]
    client.define_market(market)
    kept = {own.unit: len(own.reserve_offers) for own in client.list_orders(market_id="de")}
    assert kept == {"coal": 0, "gas": 1, "mill": 1}
    without = daily_market(small_case([50], periods=0), **one_day)
    with pytest.raises(
        InvalidInputError, match="standing orders of 'gas' would no longer be valid"
    ):
        client.define_market(without)
    service.clock.now = service.clock.now.replace(day=11)
    day = eventually(lambda: list(client.list_auctions()))[0].id
    assert awards(service.clear(day))["gas", "spin"] == [25] * 24
    service.clock.now = service.clock.now.replace(day=25)
    client.archive_auction(day, tmp_path)
    assert next(iter(client.prices())).price_by_requirement == {"need": 4}
    owner = service.connect(token=service.token("owner", units=["gas"]))
    seen = owner.get_market("de").case
    assert [product.id for product in seen.reserve_products] == ["spin", "fast"]
    [need] = seen.reserve_requirements
    assert need.products == ["spin", "fast"] and not (need.mw or seen.reserve_offers)
