"""The manual as MkDocs builds it, in a real browser. It needs the extra `docs`."""

import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support import ROOT, run_tool

pytestmark = pytest.mark.deployment


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    run_tool(sys.executable, "-m", "mkdocs", "build", "--site-dir", folder, cwd=ROOT)
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture
def page(browser, site):
    """An error, a missing file or a request to another host fails the test."""
    page, troubles = browser.new_page(viewport={"width": 1400, "height": 900}), []
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("response", lambda response: response.status < 400 or troubles.append(response.url))
    page.route(
        lambda url: not url.startswith(site),
        lambda route: (troubles.append(route.request.url), route.abort()),
    )
    yield page
    page.close()
    assert troubles == []


def test_the_home_page_is_the_readme_with_its_picture(page, site):
    page.goto(site)
    assert "day-ahead" in page.inner_text("article p")
    assert page.evaluate("document.querySelector('article img').naturalWidth") > 0


@pytest.mark.parametrize("term", ["unit commitment", "LMP", "SCED", "PTDF"])
def test_the_search_finds_the_terms_of_the_field(page, site, term):
    page.goto(site)
    page.locator("input[name=query]").press_sequentially(term)
    found = page.locator(".md-search-result__link:visible", has_text=term)
    assert found.first.inner_text()


def test_the_equations_are_drawn(page, site):
    page.goto(f"{site}formulation.html")
    source = (ROOT / "docs/formulation.md").read_text()
    assert page.locator("math[display=block]").count() == source.count("$$") / 2
    assert not {"$", "\\"} & set(page.inner_text("article"))


def test_a_link_to_a_file_outside_the_manual_leads_to_its_text(page, site):
    page.goto(f"{site}case-format.html")
    page.get_by_role("link", name="case.proto").click()
    assert "message Case {" in page.inner_text("body")
