"""Check an installed package, in an environment that has NumPy and nothing else.

Arguments: the checkout that it was built from, and the kind of installation.
"""

import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import nonsmooth


def files_in(package):
    paths = (path.relative_to(package) for path in package.rglob("*") if path.is_file())
    return {path for path in paths if "__pycache__" not in path.parts}


def command(*arguments):
    return subprocess.run(["nonsmooth", *arguments], capture_output=True, text=True)


checkout, kind = Path(sys.argv[1]), sys.argv[2]
package = Path(nonsmooth.__file__).parent
assert package.is_relative_to(sys.prefix), package
assert not shutil.which("gfortran") and not shutil.which("cc")
others = {distribution.name for distribution in metadata.distributions()} - {"pip", "setuptools"}
assert others == {"nonsmooth", "numpy"}, others

# pip lists the caches that it writes itself without a hash.
shipped_caches = [
    file for file in metadata.files("nonsmooth") if file.suffix == ".pyc" and file.hash
]
assert not shipped_caches, shipped_caches
differences = files_in(package) ^ files_in(checkout / "python" / "nonsmooth")
assert {path.suffix for path in differences} == {".so", ".a"}, differences

if kind == "manylinux":
    mapped = Path("/proc/self/maps").read_text().split()
    runtimes = {Path(name) for name in mapped if "libgfortran" in name}
    assert all(path.is_relative_to(sys.prefix) for path in runtimes), runtimes

for arguments in ["verify", "--quiet"], ["solve", "maxquad"], ["config", "--libs"]:
    run = command(*arguments)
    assert run.returncode == 0, run.stdout + run.stderr
assert "pip install" in command("solve", "maxquad", "--plot", "run.png").stderr
print(f"The {kind} installation runs.")
