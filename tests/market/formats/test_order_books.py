"""Order books in other people's words."""

import zipfile

import pytest

from tests.market.formats.test_faults import FILES
from tests.market.formats.test_order_tables import blocks


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("```\nunit,side,period,mw,Price\uff08€/MWh\uff09", "A,sell,2,10,5\n```"),
        ("Bidder,Buy/Sell,Hour,Volume,Price EUR/MWh", "A,Sale,2,10,5"),
        ("Order ID,Unit,Direction,Interval,Qty,price_eur_per_mwh", "17,A,ASK,2,10,5"),
        ("Company,Plant,Type,Period,Power (MW),Limit price", "North,A,Producer,2,10,5"),
        ("Date,Name,Type,Side,HE,MWh,Offer Price ($/MWh)", "2030-01-01,A,coal,S,2,10,5"),
    ],
)
def test_usual_headings_and_sides(save, header, row):
    assert blocks(save("o.csv", f"{header}\n{row}")) == [("A", [2], 10, 5)]


def test_energy_becomes_power_by_the_length_of_a_period(save):
    path = save("o.csv", "unit,side,Quantity (MWh),price\nA,sell,10,5")
    assert blocks(path, period_minutes=15) == [("A", [], 40, 5)]


@pytest.mark.parametrize(
    ("heading", "cells", "cause"),
    [
        ("period", ["07-08"], "'07-08' looks like a time of day"),
        ("hour", ["10 - 11"], "time of day"),
        ("hour", ["07:00-08:00"], "time of day"),
        ("date", ["1 May", "2 May"], "a market has one"),
    ],
)
def test_times_are_not_taken_for_periods(save, faults, heading, cells, cause):
    rows = "".join(f"\nA,sell,1,5,{cell}" for cell in cells)
    assert cause in faults(save("o.csv", f"unit,side,mw,price,{heading}{rows}"))[0]


def test_a_formula_of_0_counts_once_a_spreadsheet_has_computed_it(save):
    source = zipfile.ZipFile(FILES / "price-never-computed.xlsx")
    with source, zipfile.ZipFile("saved.xlsx", "w") as saved:
        for name in source.namelist():
            saved.writestr(name, source.read(name).replace(b'fullCalcOnLoad="1"', b""))
    assert 0 in [price for *_, price in blocks("saved.xlsx")]
