import re

import numpy as np
import pytest

from gridclear.market import read_case
from gridclear.service.report import write_report
from gridclear.solvers import clear, frontier
from tests.market import reserve_day
from tests.market.grids import published
from tests.service.small_grid import cleared, share_of_the_battery

pytestmark = pytest.mark.deployment


@pytest.fixture
def show(browser, tmp_path):
    """Opens a report offline. An error, a dialog or a request for anything else fails the test."""
    page, troubles, path = browser.new_page(offline=True), [], tmp_path / "r.html"
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("console", lambda line: line.type == "error" and troubles.append(line.text))
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url == path.as_uri() or troubles.append(request.url))

    def open_report(result, case):
        write_report(result, path, case)
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-drawn]")
        return page

    yield open_report
    page.close()
    assert troubles == []


def test_every_chart_is_drawn_and_the_period_can_be_chosen(show, market):
    page = show(clear(market()), market())
    for key in ("dispatch", "prices", "curves", "ramps", "emissions", "settlement", "convergence"):
        assert page.locator(f"#{key}-chart .trace .point").count() > 0, key
    point = "chart => [chart.data[2].x[0], chart.data[2].y[0]]"
    assert page.locator("#curves-chart").evaluate(point) == [110, 70]
    page.select_option("#period", "1")
    assert page.locator("#curves-chart").evaluate(point) == [80, 50]


@pytest.mark.parametrize(
    "names",
    [("</script><script>", "<img src onerror=f()>"), ("<a href=x>&amp;</a>", "{{7*7}}%{y}")],
)
def test_names_stay_text(show, market, names):
    case = market(*names, name=names[0] + "alert(1)</script>")
    page = show(clear(case), case)
    assert page.inner_text("h1") == case.name
    assert page.locator("#dispatch-chart .legendtext").all_text_contents()[:2] == list(names)
    assert page.locator("#settlement-chart .ytick").all_text_contents()[:2] == list(names)
    assert page.locator("#participants td:first-child").all_text_contents()[:2] == list(names)
    page.locator("#dispatch-chart .point").first.hover(force=True)
    page.wait_for_selector("#dispatch-chart .hoverlayer .legendtext")
    assert all(name in page.text_content("#dispatch-chart .hoverlayer") for name in names)
    assert page.locator("main img, main a[href]").count() == 0


def test_a_thousand_units_make_a_small_page_in_which_each_can_be_found(show, large_market):
    page = show(clear(large_market), large_market)
    assert page.locator("*").count() < 8000
    page.fill("#find", "u999")
    assert page.locator("#participants td:first-child").all_text_contents() == ["U999"]


def test_the_frontier_is_drawn(show, market):
    traced = frontier(market(), points=4)
    assert show(traced, market()).locator("#frontier-chart .scatterlayer .point").count() == 4


def drawn(page, key, field):
    script = f"chart => Object.fromEntries(chart.data.map(trace => [trace.name, trace.{field}]))"
    return page.locator(f"#{key}-chart").evaluate(script)


def test_the_grid_opens_on_its_congested_period_and_follows_the_choice(show):
    case, result = cleared()
    page = show(result, case)
    for key in ("buses", "lines", "commitment"):
        assert page.locator(f"#{key}-chart .hm image").count() == 1, key
    assert page.locator("#stores-chart .trace .point").count() == 2 + 3
    assert drawn(page, "grid", "marker?.color")["Bus"] == [20, 60]
    assert page.locator("#grid-chart .legendtext").all_text_contents() == ["Binding"]
    page.select_option("#grid select", "1")
    assert drawn(page, "grid", "marker?.color") == {"Bus": [20, 20]}
    assert page.locator("#grid-chart .shapelayer path").count() == 1
    assert page.input_value("#period") == "1"
    assert drawn(page, "curves", "x")["Cleared"] == [80]


def test_names_in_the_grid_stay_text(show):
    names = {"north": "</script><b>", "south": "%{x}&amp;", "tie": "<a href=x>t</a>"}
    case, result = cleared(**names, gas="<img src onerror=f()>", battery="<i>b</i>")
    page = show(result, case)
    assert page.locator("#grid-chart .textpoint").all_text_contents() == [*names.values()][:2]
    assert page.locator("#stores-chart .legendtext").all_text_contents() == ["<i>b</i>"]
    page.locator("#grid-chart .point").last.hover(force=True)
    tip = page.wait_for_selector("#grid-chart .hovertext").text_content()
    assert tip.startswith("{tie}: 100.00 MW from {north} to {south}".format(**names))
    assert page.locator("main img, main a[href], main i, main b").count() == 0


def test_a_participant_gets_its_store_and_the_bus_prices(show):
    page = show(share_of_the_battery(), None)
    assert page.locator("#grid, #lines, select").count() == 0
    assert page.locator("#buses-chart .ytick:has(text)").all_text_contents() == ["South", "North"]
    assert drawn(page, "stores", "y") == {"Battery": [25, 0]}


def test_two_thousand_buses_make_a_small_page_that_names_each_on_hovering(show):
    ids, periods = [f"b{k}" for k in range(2000)], 24
    ends = [(k, k + step) for step in (1, 40) for k in range(len(ids) - step)]
    lines = [{"id": f"{a}-{b}", "from_bus": ids[a], "to_bus": ids[b]} for a, b in ends]
    network = {
        "buses": [{"id": bus} for bus in ids],
        "lines": [n | {"reactance": 1} for n in lines],
    }
    case = read_case({"periods": periods, "network": network})
    prices = np.arange(len(ids)).repeat(periods).reshape(-1, periods)
    page = show(published(case, np.zeros((0, periods)), prices), case)
    assert page.locator("#grid-chart .point").count() == len(ids)
    assert page.locator("*").count() < 4000
    page.locator("#buses-chart .nsewdrag").hover()
    tip = page.wait_for_selector("#buses-chart .hovertext").text_content()
    bus, price = re.fullmatch(r"b(\d+), period \d+: ([\d,.]+)", tip).groups()
    assert float(price.replace(",", "")) == int(bus)


def test_reserve_products_are_drawn_with_their_prices(show):
    case, result = reserve_day.cleared()
    page = show(result, case)
    drawn = "chart => Object.fromEntries(chart.data.map(trace => [trace.name, trace.y]))"
    assert page.locator("#awards-chart").evaluate(drawn)["Standby"] == [15, 20]
    assert page.locator("#requirements-chart").evaluate(drawn)["Spinning"] == [32.5, 1]
    assert page.get_by_role("row", name="Spin 3 30.00 30.00 1,050.00").is_visible()
