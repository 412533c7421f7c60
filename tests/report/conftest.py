"""A real browser, and a result whose every name would do harm if it were not kept as text."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import morbdo

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield (browser := driver.chromium.launch(executable_path=program, args=_FLAGS))
        browser.close()


@pytest.fixture
def visit(browser, tmp_path):
    """Opens the report of a result, or a file. Afterwards: no error, and no request but for the file."""
    context, errors, requests = browser.new_context(), [], []
    context.set_default_timeout(60_000)
    context.on("request", lambda request: requests.append(request.url))

    def visit(result, width=1280):
        if not hasattr(path := result, "as_uri"):
            result.save(path := tmp_path / "report.html")
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 900})
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready], body:not(:has(#data))")
        return page

    yield visit
    context.close()
    assert errors == []
    assert [url for url in requests if not url.startswith(("file:", "blob:", "data:"))] == []


@pytest.fixture(scope="session")
def hostile(make_front):
    tag, formula = "</script><b>x", "=1+1"
    front = make_front(
        [[1, 3], [2, 1]],
        X=np.array([[0, 7.5], [1, 8.5]]),
        variables=(formula, "%{x}<i>"),
        labels={formula: (tag, formula)},
        objectives=(tag, "<!--$a$"),
        constraints=(tag,),
        units={tag: "<b>"},
        notes=(tag, "bell\a"),
        title=tag,
    )
    return morbdo.Sweep((replace(front, beta=0.0), front), {})
