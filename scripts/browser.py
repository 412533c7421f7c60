"""Chromium for the scripts that open a report. It is given local files only."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, Page, sync_playwright

_QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update "
    "--disable-sync"
)


@contextmanager
def chromium() -> Iterator[Browser]:
    """The one on the PATH."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        raise SystemExit("This needs Chromium on the PATH.")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=_QUIET.split())


def open_report(browser: Browser, path: Path, height: int = 800) -> Page:
    """A page 1,280 pixels wide, once all its charts are drawn."""
    page = browser.new_page(viewport={"width": 1280, "height": height})
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-ready]", timeout=120_000)
    return page
