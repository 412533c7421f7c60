"""Reading and working a report in the browser, as a user does."""

from pathlib import Path


def card(page):
    rows = page.locator("#card tr:has(th)").all_inner_texts()
    return dict(row.split("\t") for row in rows if row)


def downloaded(page, button="Download the selection"):
    with page.expect_download() as event:
        page.get_by_role("button", name=button).click()
    return Path(event.value.path())


def drawn(page):
    """For each chart, the designs that can be clicked on."""
    page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
    return page.eval_on_selector_all(
        "#explorer .chart",
        """(charts) => charts.map(({ data }) =>
            [...new Set(data.flatMap((trace) => trace.customdata ?? []))].filter(Number.isInteger))""",
    )


def on_screen(page, x, y):
    """Where a point of the first chart is."""
    chart = page.locator(".chart").first
    chart.scroll_into_view_if_needed()
    return chart.evaluate(
        """(chart, [x, y]) => {
            const box = chart.querySelector(".nsewdrag").getBoundingClientRect();
            const part = (value, { range: [from, to] }) => (value - from) / (to - from);
            const { xaxis, yaxis } = chart.layout;
            return [box.left + box.width * part(x, xaxis), box.bottom - box.height * part(y, yaxis)];
        }""",
        [x, y],
    )


def drag(page, start, end):
    page.mouse.move(*on_screen(page, *start))
    page.mouse.down()
    page.mouse.move(*on_screen(page, *end), steps=3)
    page.mouse.up()


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > window.innerWidth")
