"""Reserve products in a case's checks, audit, files and explanations."""

import copy
import csv

import pytest
from pytest import approx

from gridclear import InvalidInputError, clear, read_case
from gridclear.market import (
    case_frames,
    explain,
    result_frames,
    verify,
    write_case,
    write_result,
)
from gridclear.market.formats.order_changes import read_order_changes
from gridclear.market.formats.output.schedules import read_schedule
from gridclear.v1 import result_pb2 as pb
from tests.market.reserve_day import cleared, document
from tests.support import make_case, outside_check


def test_the_day_clears_as_worked_out_by_hand():
    case, result = cleared()
    assert {(a.unit, a.product): list(a.mw) for a in result.reserve_awards} == {
        ("Coal", "Spin"): [20, 10],
        ("Gas", "Spin"): [10, 0],
        ("Battery", "Spin"): [0, 20],
        ("Peaker", "Standby"): [15, 20],
        ("Coal", "Lower"): [5, 5],
    }
    spinning, total, footroom = result.reserve_requirements
    assert spinning.prices == approx([33 - 0.5, 2 - 1])
    assert (total.prices, total.shortage_mw) == (approx([0.5, 1]), [0, 10])
    assert footroom.prices == approx([1, 1])
    assert result.reserve_awards[0].prices == approx([33, 2])
    coal = result.settlement.accounts[0]
    assert coal.reserve == approx([20 * 33 + 5, 10 * 2 + 5])
    assert coal.profit == approx([80 * 30 + 20 * 33 - 15 * 2 - 5 * 3, 0], abs=1e-6)
    assert outside_check(case, result)[0]["welfare"] == approx(result.welfare)


def changed(path, value):
    day = owner = document()
    *way, last = [int(part) if part.isdigit() else part for part in path.split(".")]
    for part in way:
        owner = owner[part]
    owner[last] = value
    return day


@pytest.mark.parametrize(
    ("path", "value", "fault"),
    [
        ("reserve_within_ramp", True, "reserve_within_ramp: cannot go with reserve_products"),
        ("reserve_products.2.id", "Spin", "'Spin' is already the id of reserve_products[0]"),
        ("reserve_products.2.offline", True, "reserve_products[2].offline: cannot go with down"),
        ("reserve_products.0.response_minutes", -1, "response_minutes: must be at least 0"),
        ("reserve_products.0.sustain_minutes", "NaN", "sustain_minutes: must be a finite number"),
        ("generators.2.commitment.start_minutes", -5, "start_minutes: must be at least 0"),
        ("reserve_offers.0.unit", "coal", "there is no unit 'coal'; did you mean 'Coal'?"),
        ("reserve_offers.0.product", "Reg", "[0].product: there is no reserve product 'Reg'"),
        ("reserve_offers.1.unit", "Coal", "'Coal' has two reserve_offers in period 1"),
        ("reserve_offers.1.periods", [3], "[1].periods: period 3 is not from 1 to 2"),
        ("reserve_offers.1.blocks", [], "reserve_offers[1].blocks: are required"),
        ("reserve_offers.0.blocks.1.price", 1, "blocks[1].price: 1 is below the 2 of the block"),
        ("reserve_offers.0.blocks.0.price", -1, "blocks[0].price: must be at least 0"),
        ("reserve_requirements.1.id", "Spinning", "is already the id of reserve_requirements[0]"),
        ("reserve_requirements.0.products", [], "reserve_requirements[0].products: are required"),
        ("reserve_requirements.0.products", ["Spin", "Spin"], "'Spin' is listed twice"),
        ("reserve_requirements.0.products", ["Spin", "Lower"], "must all be up or all be down"),
        ("reserve_requirements.0.buses", ["North"], "buses: there is no bus 'North'"),
        ("reserve_requirements.0.mw", [1, 2, 3], "has 3 values; give one, or one for each of 2"),
        ("reserve_requirements.1.shortage_blocks.1.price", 0, "0 is below the 1 of the block"),
    ],
)
def test_a_fault_is_named_with_its_place(path, value, fault):
    with pytest.raises(InvalidInputError) as refusal:
        make_case(changed(path, value))
    assert fault in str(refusal.value)


@pytest.mark.parametrize(
    ("award", "mw", "message"),
    [
        (0, [25, 10], "period 1: Coal at 25 MW of up reserve is 5 MW beyond its room"),
        (0, [20, 35], "period 2: Coal at 35 MW of up reserve is 5 MW beyond what it can deliver"),
        (0, [20, 5], "period 2: the reserve requirement Spinning is 5 MW short"),
        (1, [10, 1], "period 2: Gas with 1 MW of Spin is 1 MW above its offer"),
        (2, [0, 24], "period 2: Battery at 12 MWh of up reserve is 2 MWh beyond what its state"),
        (3, [15, 21], "period 2: Peaker at 21 MW of up reserve is 1 MW beyond what it can deliver"),
        (3, [-1, 20], "period 1: Peaker with -1 MW of Standby is 1 MW below 0"),
    ],
)
def test_the_audit_finds_what_the_outside_checker_finds(award, mw, message):
    case, result = cleared()
    result = copy.deepcopy(result)
    result.reserve_awards[award].mw[:] = mw
    result.ClearField("reserve_requirements")
    for own in result.reserve_awards:
        own.ClearField("prices")
    [violation] = verify(case, result).violations
    assert violation.rule == "reserve" and violation.message.startswith(message)
    assert outside_check(case, result)[1]


def test_a_unit_that_is_off_may_hold_only_an_offline_product_after_its_down_time():
    result = cleared()[1]
    for path, value, what in (
        ("reserve_products.1.offline", False, "from 0, though it is off"),
        ("generators.2.commitment", {}, "beyond its room"),
        (
            "generators.2.commitment",
            {"start_minutes": 20, "startup_limit_mw": 5},
            "beyond its room",
        ),
        (
            "generators.2.commitment",
            {"start_minutes": 20, "min_down_hours": 3, "initial_hours": 2},
            "beyond its room",
        ),
    ):
        first = verify(make_case(changed(path, value)), result).violations[0]
        assert (first.unit, first.period) == ("Peaker", 1) and first.message.endswith(what)


def test_an_award_without_an_offer_is_refused():
    case, result = cleared()
    result = copy.deepcopy(result)
    result.reserve_awards.add(unit="Gas", product="Lower", mw=[1, 1])
    with pytest.raises(InvalidInputError, match=r"\[5\]: 'Gas' has no offer of 'Lower'"):
        verify(case, result)


@pytest.mark.parametrize("name", ["day.json", "day.xlsx", "folder/"])
def test_a_case_survives_its_files(name, tmp_path):
    day = document()
    day["reserve_products"].append({"id": 'A; "B"', "sustain_minutes": 0})
    day["reserve_requirements"].append({"id": "Odd", "products": ['A; "B"', "Spin"]})
    case = make_case(day)
    write_case(case, f"{tmp_path}/{name}")
    assert read_case(tmp_path / name).to_message() == case.to_message()
    assert read_case(case_frames(case)).to_message() == case.to_message()


def test_a_fault_in_a_table_names_its_cell():
    frames = case_frames(cleared()[0])
    frames["reserve_offers"].loc[1, "mw"] = -4
    frames["reserve_requirements"].loc[0, "products"] = "Spin; Fast"
    with pytest.raises(InvalidInputError) as refusal:
        read_case(frames)
    offer, requirement = map(str, refusal.value.faults)
    assert all(word in offer for word in ("reserve_offers", "mw", "must be at least 0"))
    assert "reserve_requirements" in requirement and "no reserve product 'Fast'" in requirement


def test_a_table_of_reserve_offers_is_told_from_orders_that_name_their_product(tmp_path):
    path = tmp_path / "mine.csv"
    path.write_text("unit,product,period,mw,price\nCoal,Spin,1..2,5,9\nCoal,Spin,1..2,10,4\n")
    [offer] = read_order_changes(str(path)).reserve_offers
    assert [(block.mw, block.price) for block in offer.blocks] == [(10, 4), (5, 9)]
    path.write_text("unit,side,product,mw,price\nCoal,sell,hourly,5,9\n")
    with pytest.raises(InvalidInputError, match="'product' is not a known column"):
        read_order_changes(str(path))


@pytest.mark.parametrize("suffix", [".json", ".xlsx", ".csv"])
def test_a_written_result_is_audited_with_its_awards(suffix, tmp_path):
    case, result = cleared()
    write_result(result, path := tmp_path / f"result{suffix}")
    checked = verify(case, read_schedule(path, case)[0])
    assert checked.feasible and checked.welfare == approx(result.welfare)
    if suffix == ".csv":
        paid = sum(
            float(row["payment"] or 0) for row in csv.DictReader(path.open(encoding="utf-8-sig"))
        )
        assert paid == approx(sum(sum(account.payment) for account in result.settlement.accounts))


def test_frames_have_the_awards_and_the_requirements():
    frames = result_frames(cleared()[1])
    by_product = frames["reserve_awards"].groupby("product")["payment"].sum().to_dict()
    assert by_product == approx({"Spin": 30 * 33 + 30 * 2, "Standby": 7.5 + 20, "Lower": 10})
    assert frames["reserve_requirements"]["shortage_mw"].tolist() == [0, 0, 0, 10, 0, 0]


def test_a_unit_is_told_that_it_is_held_back_and_what_that_earns():
    held, marginal, down, *_ = explain(*cleared(), "Coal", 1).reasons
    assert held.kind == down.kind == pb.REASON_KIND_RESERVE_PRODUCT
    assert held.message == (
        "It is held back for 20 MW of Spin at 33 per MW and hour, which earns 660 in this period."
    )
    assert "20, or 50 with its opportunity cost" in marginal.message
    assert down.message.startswith("It holds 5 MW of Lower at 1 ")


def test_a_unit_with_room_to_spare_is_not_said_to_be_held_back():
    first, *others = explain(*cleared(), "Coal", 2).reasons
    assert first.kind == pb.REASON_KIND_MARGINAL
    assert [reason.message[:8] for reason in others[:2]] == ["It holds"] * 2


def test_storage_and_a_unit_that_is_off_are_told_of_their_awards():
    assert (
        "held back for 20 MW of Spin at 2 " in explain(*cleared(), "Battery", 2).reasons[0].message
    )
    off, held, _ = explain(*cleared(), "Peaker", 2).reasons
    # On, it would lose 70 on each of 10 MW, and hold 30 MW of Standby in place of 20.
    assert "would lose 695 in this period, against the reserve that it holds" in off.message
    assert "It holds 20 MW of Standby" in held.message


def test_a_unit_above_its_price_is_told_of_the_down_reserve_that_lifts_it():
    day = changed("load_mw", [150, 150])
    day["reserve_offers"][4]["unit"] = "Gas"
    day["reserve_offers"][4]["blocks"][0]["mw"] = 100
    day["reserve_requirements"][2]["mw"] = [90]
    case = make_case(day)
    first = explain(case, clear(case), "Gas", 1).reasons[0]
    assert first.message.startswith("It keeps room to go down, for 90 MW of Lower at 31 ")


@pytest.mark.parametrize(
    ("change", "unit", "period", "why"),
    [
        ((), "Battery", 1, "Spin wins nothing: reserve needs an energy order in the same period"),
        ((), "Coal", 1, "Spin wins no more: its power and its other awards leave no room"),
        ((), "Coal", 2, "Lower wins no more: it asks the price of 1, at which no more is needed"),
        ((), "Battery", 2, "Spin wins no more: its power, its state of charge and its other"),
        ((), "Peaker", 2, "Standby wins no more: its ramp limit allows 20 MW in 30 minutes"),
        (("reserve_offers.3.blocks.0.price", 500), "Peaker", 1, "it asks 500, and the price is"),
        (("reserve_offers.3.product", "Spin"), "Peaker", 1, "only a unit that is on may hold"),
        (("generators.2.commitment", {}), "Peaker", 1, "it is off, and has no start_minutes"),
        (("generators.2.commitment.start_minutes", 45), "Peaker", 1, "takes 45 minutes to start"),
        (("generators.2.reserve_limit_mw", 0), "Peaker", 1, "or reserve limit rules that out"),
    ],
)
def test_an_offer_that_did_not_win_is_told_why(change, unit, period, why):
    day = changed(*change) if change else document()
    if change:
        day["reserve_requirements"][1]["shortage_blocks"] = [{"mw": 99, "price": 1}]
    case = make_case(day)
    reasons = explain(case, clear(case), unit, period).reasons
    lost = [own.message for own in reasons if own.kind == pb.REASON_KIND_RESERVE_NOT_AWARDED]
    assert any(why in message for message in lost), lost


def test_a_buyer_that_consumes_more_to_hold_reserve_is_not_said_to_be_held_back():
    day = document() | {"customers": [{"id": "Mill"}]}
    day["bids"] = [{"customer": "Mill", "blocks": [{"mw": 5, "price": 45}]}]
    day["reserve_offers"].append({"unit": "Mill", "product": "Spin", "blocks": [{"mw": 9}]})
    case = make_case(day)
    first = explain(case, clear(case), "Mill", 1).reasons[0]
    assert first.message.startswith("It keeps room to go down, for 5 MW of Spin at 32 ")


def test_a_schedule_without_awards_is_audited_with_a_warning(tmp_path):
    case, result = cleared()
    units = [*result.generators, *result.storages]
    rows = [f"{unit.id},{t},{mw}" for unit in units for t, mw in enumerate(unit.mw, 1)]
    (path := tmp_path / "plain.csv").write_text("\n".join(["unit,period,mw", *rows]))
    with pytest.warns(Warning, match="has no reserve awards"):
        read_schedule(path, case)


def test_reserve_tables_take_usual_headings_and_need_the_amounts(tmp_path):
    case = cleared()[0]
    write_case(case, folder := tmp_path / "day")
    for name, old, new in (
        ("reserve_products", "response_minutes", "Response time (min)"),
        ("reserve_offers", "unit", "Generator"),
    ):
        path = folder / f"{name}.csv"
        path.write_bytes(path.read_bytes().replace(old.encode(), new.encode(), 1))
    assert read_case(folder).to_message() == case.to_message()
    (folder / "reserve_requirements.csv").write_text("id,products\nSpinning,Spin\n")
    with pytest.raises(InvalidInputError, match=r"reserve_requirements\.csv.*mw"):
        read_case(folder)
