"""Put the tables and plots that the studies and the benchmark wrote into the docs.

    python scripts/fill_tables.py results/all results

A page marks a table's place with <!-- table: NAME --> and <!-- end -->. The table is NAME.md or
NAME/table.md in one of the folders. A picture plots/NAME.png is NAME.png or NAME/plot.png there.
What no folder has stays as it is, and is listed.
"""

import argparse
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PLACE = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
PLOT = re.compile(r"\]\(plots/(\S+)\.png\)")


def newest(folders: list[Path], *names: str) -> Path | None:
    found = [path for folder in folders for name in names if (path := folder / name).is_file()]
    if not found:
        print(f"Not found, and left as it is: {names[0]}")
    return max(found, key=lambda path: path.stat().st_mtime, default=None)


def fill(page: Path, folders: list[Path]) -> None:
    def filled(place: re.Match[str]) -> str:
        table = newest(folders, f"{place[2]}.md", f"{place[2]}/table.md")
        return (
            f"{place[1]}\n{table.read_text('utf-8').strip()}\n\n{place[3]}" if table else place[0]
        )

    text = page.read_text("utf-8")
    page.write_text(PLACE.sub(filled, text), "utf-8")
    for name in PLOT.findall(text):
        if plot := newest(folders, f"{name}.png", f"{name}/plot.png"):
            shutil.copy(plot, page.parent / "plots" / f"{name}.png")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folders", type=Path, nargs="+")
    folders = parser.parse_args().folders
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        fill(page, folders)


if __name__ == "__main__":
    main()
