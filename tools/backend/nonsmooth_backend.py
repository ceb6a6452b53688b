"""The build backend: meson-python, with an editable install that outlives pip's isolation.

An editable package rebuilds itself when it is imported, with the Meson and Ninja that built it
first. By then pip has deleted the environment that held them, so they are copied into build/.
"""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mesonpy
from mesonpy import (
    build_sdist,
    build_wheel,
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
    get_requires_for_build_wheel,
)

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
]

LAUNCHER = "import sys\nfrom mesonbuild.mesonmain import main\nsys.exit(main())\n"


def keep_the_tools() -> None:
    meson = find_spec("mesonbuild")
    if meson is None or meson.origin is None or Path(meson.origin).is_relative_to(sys.prefix):
        return
    kept = Path("build", "tools").resolve()
    shutil.rmtree(kept, ignore_errors=True)
    shutil.copytree(Path(meson.origin).parent, kept / "mesonbuild")
    (kept / "meson.py").write_text(LAUNCHER)
    os.environ.setdefault("MESON", str(kept / "meson.py"))
    if ninja := shutil.which("ninja"):
        os.environ.setdefault("NINJA", shutil.copy(ninja, kept))


def build_editable(*arguments: Any, **keywords: Any) -> str:
    keep_the_tools()
    return str(mesonpy.build_editable(*arguments, **keywords))
