"""The command line: ``nonsmooth verify | list | solve | config``."""

import argparse
import fnmatch
import os
import sys
from collections.abc import Sequence
from importlib import metadata, resources
from pathlib import Path

import nonsmooth

from . import problems
from ._verify.published import TABLE_NAMES
from ._verify.report import verify

_EDITIONS = ("report", "toms811", "guide")

# The shell's codes for a process ended by SIGINT and by SIGPIPE.
_INTERRUPTED = 130
_READER_GONE = 141


def _matching_tables(pattern: str) -> list[str]:
    names = fnmatch.filter(TABLE_NAMES, f"*{pattern.lower()}*")
    if not names:
        raise ValueError(f"no table matches {pattern!r}; the tables are {', '.join(TABLE_NAMES)}")
    return names


def _verify(options: argparse.Namespace) -> int:
    names = [name for pattern in options.tables or ["*"] for name in _matching_tables(pattern)]
    return 0 if verify(dict.fromkeys(names), options.quiet) else 1


def _features(problem: problems.Problem) -> str:
    features = ["convex"] if problem.convex else []
    if isinstance(problem, problems.MinimaxProblem):
        features.append(f"{problem.pieces(problem.x0).size} pieces")
    if problem.bounds is not None:
        features.append("bounds")
    if count := sum(constraint.lb.size for constraint in problem.constraints):
        features.append(f"{count} constraint" + "s" * (count > 1))
    return ", ".join(features)


def _list(options: argparse.Namespace) -> int:
    print(f"{'slug':<20}{'collection':<12}{'n':>5}{'best value':>18}  features")
    for collection in [options.collection] if options.collection else problems.COLLECTIONS:
        for p in map(problems.get, problems.slugs(collection)):
            print(f"{p.slug:<20}{collection:<12}{p.n:>5}{p.best:>18.10g}  {_features(p)}".rstrip())
    return 0


def _solve(options: argparse.Namespace) -> int:
    problem = problems.get(options.slug, options.n)
    result = nonsmooth.minimize(
        problem.fun,
        problem.x0,
        method=options.method,
        jac=True,
        hess=problem.hess if options.method == "pnew" else None,
        bounds=problem.bounds,
        constraints=problem.constraints,
        tol=options.tol,
        maxfev=options.maxfev,
        progress=options.progress,
    )
    print(result)
    if options.plot:
        result.plot(problem.fun if problem.n == 2 else None).figure.savefig(options.plot)
    return 0 if result.success else 1


def _config(options: argparse.Namespace) -> int:
    library = resources.files("nonsmooth") / "lib" / f"libnonsmooth_{options.edition}.a"
    print(library)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="nonsmooth", description="Minimize functions with kinks.")
    parser.add_argument("--version", action="version", version=metadata.version("nonsmooth"))
    commands = parser.add_subparsers(dest="command", required=True)

    command = commands.add_parser("verify", help="print the published tables beside our results")
    command.add_argument(
        "tables",
        nargs="*",
        metavar="TABLE",
        help=f"a name or part of one; by default all of {', '.join(TABLE_NAMES)}",
    )
    command.add_argument("-q", "--quiet", action="store_true", help="only summaries and wrong rows")
    command.set_defaults(run=_verify)

    command = commands.add_parser("list", help="list the test problems")
    command.add_argument("collection", nargs="?", choices=problems.COLLECTIONS)
    command.set_defaults(run=_list)

    command = commands.add_parser("solve", help="solve a test problem")
    command.add_argument("slug", metavar="SLUG", help="a problem from `nonsmooth list`")
    command.add_argument("--method", help="a method of nonsmooth.minimize")
    command.add_argument("-n", type=int, help="the number of variables of a scalable problem")
    command.add_argument("--tol", type=float, help="the relative accuracy in f")
    command.add_argument("--maxfev", type=int, help="the most evaluations to spend")
    command.add_argument("--progress", action="store_true", help="show a progress bar")
    command.add_argument("--plot", type=Path, metavar="FILE", help="save a picture of the run")
    command.set_defaults(run=_solve)

    command = commands.add_parser("config", help="print what a Fortran program links against")
    command.add_argument(
        "--libs", action="store_true", required=True, help="the linker's arguments"
    )
    command.add_argument("--edition", choices=_EDITIONS, default="report", help="default: report")
    command.set_defaults(run=_config)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 1 for a wrong row or a failed solve, 2 for bad input."""
    options = _parser().parse_args(arguments)
    try:
        status: int = options.run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes the stream once more at exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _READER_GONE
    except (ImportError, MemoryError, OSError, ValueError) as error:
        print(f"nonsmooth {options.command}: {error}", file=sys.stderr)
        return 2
    return status
