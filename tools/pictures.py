"""Redraw the pictures of the tutorial and the gallery, in docs/images.

Usage: python tools/pictures.py [NAME ...], for "tutorial" or examples/NAME.py; all by default.
"""

import contextlib
import re
import runpy
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]


def keep(picture: Path) -> None:
    """With a palette, the file is a third of the size."""
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        small.save(ROOT / "docs" / "images" / picture.name, optimize=True)


def draw(name: str) -> None:
    if name == "tutorial":
        page = (ROOT / "docs" / "guide" / "tutorial.md").read_text(encoding="utf-8")
        exec("".join(re.findall(r"^```python\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)), {})
        pictures = list(Path().glob("tutorial-*.png"))
    else:
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        if not plt.get_fignums():
            sys.exit(f"{name}.py leaves no figure")
        plt.savefig(f"{name}.png")
        pictures = [Path(f"{name}.png")]
    plt.close("all")
    for picture in pictures:
        keep(picture)


if __name__ == "__main__":
    names, sys.argv[1:] = sys.argv[1:], []
    plt.switch_backend("Agg")
    plt.rcParams.update({"figure.figsize": (6, 3.6), "figure.constrained_layout.use": True})
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in names or ["tutorial", *(file.stem for file in ROOT.glob("examples/*.py"))]:
            draw(name)
