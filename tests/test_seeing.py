"""Printed results, pictures, and the command line."""

import subprocess
import sys
from importlib import metadata

import matplotlib.pyplot as plt
import numpy as np
import pytest
from objectives import START, b

import nonsmooth
from nonsmooth import minimax, minimize, problems
from nonsmooth._cli import main
from nonsmooth._verify import report
from nonsmooth._verify.rerun import Outcome


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def test_a_result_prints_as_a_short_summary():
    p = problems.get("tr48")
    lines = str(minimize(p.fun, p.x0, jac=True)).splitlines()
    assert lines[0].split() == ["status:", "SUCCESS"]
    assert len(lines) <= 10 and max(map(len, lines)) <= 100


def test_the_convergence_plot_shows_every_evaluation():
    result = minimize(b, START, jac=True)
    ax = result.plot()
    assert (ax.get_yscale(), len(ax.lines[0].get_xdata())) == ("log", result.nfev)
    assert result.plot(ax=ax) is ax


def test_the_path_lies_over_contours():
    p = problems.get("mm-cb2")
    for result, fun in (minimize(b, START, jac=True), b), (minimax(p.pieces, p.x0), p.pieces):
        ax = result.plot(fun)
        assert ax.collections
        assert ax.lines[1].get_xydata()[-1].tolist() == result.x.tolist()
    with pytest.raises(ValueError, match="two variables"):
        minimize(np.linalg.norm, np.ones(3), maxfev=9).plot(np.linalg.norm)


@pytest.mark.parametrize(
    ("module", "use"),
    [
        ("matplotlib.pyplot", lambda: minimize(b, START, jac=True).plot()),
        ("tqdm.auto", lambda: minimize(b, START, jac=True, progress=True)),
    ],
)
def test_a_missing_extra_gives_its_install_command(module, use, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module.split('.')[0]}"):
        use()


def test_list_names_every_problem(capsys):
    assert main(["list"]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]]
    assert listed == problems.slugs()


@pytest.mark.parametrize("slug", ["crescent", "maxquad"])
def test_solve_prints_and_draws(slug, tmp_path, capsys):
    assert main(["solve", slug, "--method", "pbun", "--plot", str(tmp_path / "run.png")]) == 0
    assert "method: pbun" in capsys.readouterr().out
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_the_exit_status_tells_failure_from_bad_input(capsys):
    assert main(["solve", "maxquad", "--maxfev", "3"]) == 1
    assert main(["solve", "maxqaud"]) == 2
    assert "did you mean 'maxquad'" in capsys.readouterr().err


def test_verify_fails_on_a_wrong_row(capsys, monkeypatch):
    assert main(["verify", "tvarl"]) == 0
    assert "settings inferred" in capsys.readouterr().out
    monkeypatch.setattr(report, "rerun", lambda table, row: Outcome(1, 1, 0.0))
    assert main(["verify", "tvarl"]) == 1


def test_only_documented_names_are_public():
    modules = {"classic", "problems", "sklearn"}
    for module in modules:
        getattr(nonsmooth, module)  # a submodule is listed once it has been used
    assert {name for name in dir(nonsmooth) if name[0] != "_"} == {*nonsmooth.__all__, *modules}


def test_a_bare_import_reaches_the_subpackages_and_the_version():
    code = "import nonsmooth as ns; ns.classic.guide, ns.problems.get; print(ns.__version__)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert printed.decode().strip() == metadata.version("nonsmooth")
