"""Run the code in the README and the manual, and rewrite its printed output and its plots.

A `text` block right after a `python` block is that code's output. The tests run the same code.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import runpy
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted([*DOCS.glob("*.md"), *DOCS.glob("examples/*.md")])]
_EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def with_fresh_output(page: Path) -> str:
    """Run a page's code from top to bottom, and return the page with what the code printed."""
    names = {"__name__": "__main__"}

    def run(match: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[2], page.name, "exec"), names)
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return match[1] + (f"\n```text\n{lines}```\n" if lines else "")

    return _EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


def main() -> None:
    """Refresh every page, and keep the plots that they save."""
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in PAGES:
            page.write_text(with_fresh_output(page), encoding="utf-8")
        runpy.run_path(str(DOCS / "figures.py"), run_name="__main__")
        for plot in Path(folder).glob("*.png"):
            shutil.copy(plot, DOCS / "images")
        os.chdir(DOCS)


if __name__ == "__main__":
    main()
