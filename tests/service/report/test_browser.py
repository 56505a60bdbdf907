import shutil

import pytest

from gridclear.service.report import write_report
from gridclear.solvers import clear, frontier

pytestmark = pytest.mark.deployment


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium")
    assert chromium, "these tests need chromium on the PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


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
    cleared = "chart => [chart.data[2].x[0], chart.data[2].y[0]]"
    assert page.locator("#curves-chart").evaluate(cleared) == [110, 70]
    page.select_option("#period", "1")
    assert page.locator("#curves-chart").evaluate(cleared) == [80, 50]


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
