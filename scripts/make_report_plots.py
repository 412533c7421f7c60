"""Make the picture of the report that the README and the manual show.

Run it with:  python scripts/make_report_plots.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from browser import chromium, open_report

PICTURE = Path(__file__).resolve().parents[1] / "plots" / "report.png"
COMMAND = "run two-bar-truss --beta 2 2.6 3 --points 40 --verify --quiet --out ."


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        subprocess.run([sys.executable, "-m", "morbdo", *COMMAND.split()], cwd=folder, check=True)
        page = open_report(browser, Path(folder, "report.html"), height=1300)
        page.add_style_tag(content="#variables { display: none }")  # the picture would cut through it
        bottom = page.evaluate(
            "Math.max(...['card', 'objective-caps'].map((id) => "
            "document.getElementById(id).getBoundingClientRect().bottom))"
        )
        page.screenshot(path=PICTURE, clip={"x": 0, "y": 0, "width": 1280, "height": bottom + 8})
    print(f"Wrote {PICTURE}")


if __name__ == "__main__":
    main()
