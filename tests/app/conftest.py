import shutil

import pytest
from werkzeug.test import Client

from emdx.app import pages
from emdx.app.drafts import Drafts
from emdx.app.guards import Guard
from tests.app.driving import AtOnce, Served, Tab, Visitor


@pytest.fixture
def drafts():
    return Drafts()


@pytest.fixture
def visitor(drafts):
    """Somebody who posts forms to the guarded pages, whose analyses run in this process."""
    return Visitor(Client(Guard(pages.create(drafts, AtOnce()), Visitor.TOKEN)), drafts)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Served(tmp_path_factory.mktemp("app")) as running:
        yield running


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("needs chromium on PATH")
    from playwright.sync_api import sync_playwright

    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[offline, "--no-proxy-server"])


@pytest.fixture
def new_tab(browser, served, tmp_path):
    """Opens tabs of one window. None of them may log an error, or ask for anything from elsewhere."""
    window, errors, requests = browser.new_context(), [], []
    window.set_default_timeout(120_000)
    window.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
    window.on("weberror", lambda error: errors.append(str(error.error)))
    window.on("request", lambda request: requests.append(request.url))

    def opened():
        page = window.new_page()
        page.goto(served.address)
        return Tab(page, tmp_path)

    yield opened
    window.close()
    assert errors == []
    assert [url for url in requests if not url.startswith((served.address, "data:"))] == []


@pytest.fixture
def tab(new_tab):
    return new_tab()
