"""Build the manual's site from the Markdown pages, which also read well without it.

The README is the front page, and its tables of pages are the navigation.
"""

import re
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parents[1]
SOURCE, SITE = ROOT / "build" / "manual-source", ROOT / "build" / "manual"
# A link to one of these leads to a page that shows the file.
SHOWN = {".py": "python", ".f": "fortranfixed", ".cff": "yaml", "": "text"}
LINK = re.compile(r"(?<=\]\()(?!\w+://)[\w./-]+(?=[#)])")
TABLE_OF_PAGES = re.compile(r"^\| (\w+) \| Topic \|\n((?:\|.*\n)+)", re.MULTILINE)
PAGE_IN_TABLE = re.compile(r"^\| \[([^]]+)\]\(([\w/-]+)\.md\)", re.MULTILINE)


def write(name: Path | str, text: str) -> None:
    (SOURCE / name).parent.mkdir(parents=True, exist_ok=True)
    (SOURCE / name).write_text(text, encoding="utf-8")


def listing(file: Path) -> None:
    code = f"````{SHOWN[file.suffix]}\n{file.read_text(encoding='utf-8')}````"
    write(f"{file.relative_to(ROOT)}.md", f"---\norphan: true\n---\n# {file.name}\n\n{code}\n")


def for_the_site(page: Path) -> str:
    def target(link: re.Match[str]) -> str:
        file = (page.parent / link[0]).resolve()
        if file.suffix in SHOWN and file.is_file():
            listing(file)
            return f"{link[0]}.md"
        return link[0].replace("README.md", "index.md")

    return LINK.sub(target, page.read_text(encoding="utf-8"))


def navigation(group: str, table: str) -> str:
    pages = "\n".join(f"{title} <{name}>" for title, name in PAGE_IN_TABLE.findall(table))
    return f"\n```{{toctree}}\n:hidden:\n:caption: {group}\n\n{pages}\n```\n"


def main() -> int:
    for folder in SOURCE, SITE:
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs" / "images", SOURCE / "docs" / "images")
    for page in *ROOT.glob("docs/*/*.md"), ROOT / "CHANGELOG.md":
        write(page.relative_to(ROOT), for_the_site(page))
    front = for_the_site(ROOT / "README.md")
    groups = [navigation(*table) for table in TABLE_OF_PAGES.findall(front)]
    write("index.md", front + "".join(groups))

    options = ["--fail-on-warning", "--quiet", "--conf-dir", ROOT / "docs"]
    status = build_main([*map(str, [*options, "--doctree-dir", SOURCE / ".cache", SOURCE, SITE])])
    if not status:
        print(f"The manual is at {(SITE / 'index.html').as_uri()}")
    return status


if __name__ == "__main__":
    sys.exit(main())
