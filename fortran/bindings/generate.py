"""Run f2py on a signature file, and put each of its calls of the core under the guard of guard.h.

Usage: generate.py NAME.pyf FOLDER
"""

import re
import subprocess
import sys
from pathlib import Path

signatures, folder = map(Path, sys.argv[1:])
f2py = [sys.executable, "-m", "numpy.f2py", "--quiet", str(signatures), "--build-dir", str(folder)]
subprocess.run(f2py, check=True)

module = folder / f"_{signatures.stem}module.c"
text, guarded = re.subn(
    r"^(\s*)((?:\w+ = )?\(\*f2py_func\)\(.*\)) *;$",
    r"\1GUARDED(\2);",
    module.read_text(),
    flags=re.M,
)
routines = re.findall(r"^\s*end (?:subroutine|function)", signatures.read_text(), flags=re.M)
if guarded != len(routines):
    sys.exit(f"{module} has {guarded} calls of the form expected, for {len(routines)} routines")
module.write_text(text.replace("#include <Python.h>", '#include <Python.h>\n#include "guard.h"', 1))
