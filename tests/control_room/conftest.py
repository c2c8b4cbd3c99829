import shutil
from importlib.util import find_spec
from urllib.parse import urlsplit

import pytest

from farend_collector import Collector
from tests.collector.support import Clock
from tests.support import need


@pytest.fixture
def collector():
    """A collector on a clock that the test moves."""
    with Collector.temporary(clock=Clock()) as collector:
        yield collector


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    need(chromium and find_spec("playwright"), "Chromium or Playwright is not installed")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        names = "--host-resolver-rules=MAP *.test 127.0.0.1"
        yield playwright.chromium.launch(executable_path=chromium, args=[names])


@pytest.fixture
def page(browser):
    """A page that must end with nothing in `page.errors`, and ask nothing of any other host."""
    with browser.new_context(viewport={"width": 1280, "height": 800}) as context:
        context.set_default_timeout(60_000)
        page = context.new_page()
        page.errors, hosts = [], set()
        page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
        yield page
    assert page.errors == []
    assert hosts <= {"127.0.0.1", None}
