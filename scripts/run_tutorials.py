"""Run the tutorials, and write their output and plots into docs/tutorials.

    python scripts/run_tutorials.py DATA [PAGE ...]

DATA holds the folders that the pages name in a `data:` comment: mixtape and european_cars.
"""

import argparse
import contextlib
import importlib
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
os.environ.setdefault("MPLBACKEND", "Agg")
sys.path.insert(0, str(ROOT / "tests"))
examples = importlib.import_module("examples")


def refresh(page: Path, data: Path) -> None:
    text, names = page.read_text("utf-8"), {}

    def with_output(step: re.Match[str]) -> str:
        output, title = examples.printed(step["code"], names), step["title"] or "Output"
        shown = f'\n```text title="{title}"\n{output}```\n'
        return f"```python\n{step['code']}```\n" + shown * bool(output)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in re.findall(r"<!-- data: (\w+) -->", text):
            shutil.copytree(data / name, ".", dirs_exist_ok=True)
        text = examples.STEP.sub(with_output, text)
        for plot in re.findall(r"!\[.*?\]\((\S+)\)", text):
            shutil.copy(plot, page.parent / plot)
    page.write_text(text, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("pages", type=Path, nargs="*")
    arguments = parser.parse_args()
    for page in arguments.pages or sorted((ROOT / "docs" / "tutorials").glob("*.md")):
        refresh(page.resolve(), arguments.data.resolve())
        print(page)


if __name__ == "__main__":
    main()
