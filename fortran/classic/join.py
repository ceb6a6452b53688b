#!/usr/bin/env python3
"""Join a module of the core, and all that it uses, into one source file, for the build.

Usage: join.py SOURCE OUTPUT DEPFILE

The modules that `include` the kernels' loops have their own compiler flags, and are left out.
"""

import re
import sys
from graphlib import TopologicalSorter
from pathlib import Path

CORE = Path(__file__).resolve().parents[1]


def names_after(keyword: str, text: str) -> list[str]:
    return re.findall(rf"^ *{keyword} (nonsmooth_\w+)", text, re.MULTILINE)


def main(source: str, output: str, depfile: str) -> None:
    texts = {file: file.read_text("utf-8") for file in CORE.rglob("*.f90")}
    homes = {
        module: file
        for file, text in texts.items()
        if not re.search(r"^ *include ", text, re.MULTILINE)
        for module in names_after("module", text)
    }
    needs: dict[Path, list[Path]] = {}
    waiting = [Path(source).resolve()]
    while waiting:
        file = waiting.pop()
        if file not in needs:
            needs[file] = [homes[name] for name in names_after("use", texts[file]) if name in homes]
            waiting += needs[file]
    files = list(TopologicalSorter(needs).static_order())
    # The line markers make the compiler's messages name the original files.
    Path(output).write_text("".join(f'# 1 "{f.as_posix()}"\n{texts[f]}' for f in files), "utf-8")
    escaped = (file.as_posix().replace(" ", "\\ ") for file in files)
    Path(depfile).write_text(f"{output}: {' '.join(escaped)}\n", "utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
