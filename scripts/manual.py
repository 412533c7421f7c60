"""Run the code in the README and the manual, and write what it prints into the ``output`` block after it.

Run it with:  python scripts/manual.py [PAGE ...]
"""

import contextlib
import io
import os
import re
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

from morbdo.cli import main as command_line

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
COLUMNS = "110"
_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def outputs(text: str) -> Iterator[tuple[re.Match[str], str]]:
    """Run a page's Python blocks and morbdo commands. Yields each output block, and what belongs in it."""
    namespace, printed = {"__name__": "__main__"}, io.StringIO()
    for block in _BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            with (
                contextlib.redirect_stdout(printed := io.StringIO()),
                patch.dict(os.environ, COLUMNS=COLUMNS),
            ):
                exec(compile(code, "the manual", "exec"), namespace)
        elif language == "output":
            yield block, printed.getvalue()
        elif language == "sh":
            for line in code.splitlines():
                if line.startswith("morbdo ") and command_line(shlex.split(line, comments=True)[1:]):
                    raise RuntimeError(f"This failed: {line}")


def main() -> None:
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        text = page.read_text("utf-8")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for block, printed in reversed(list(outputs(text))):
                text = text[: block.start(2)] + printed + text[block.end(2) :]
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
