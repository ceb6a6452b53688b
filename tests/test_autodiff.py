"""Objectives as the users of PyTorch, JAX and autograd write them."""

import math
import warnings

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nonsmooth import least_absolute, minimax, minimize


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture(params=["autograd", "jax", "torch"])
def library(request):
    pytest.importorskip(request.param)
    return request.param


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("how", ["rewrapped", "module", "item", "one term", "later branch"])
def test_a_value_that_has_left_the_graph_is_refused(torch, how):
    layer = torch.nn.Linear(2, 1, bias=False).double()

    def through_a_module(x):
        torch.nn.utils.vector_to_parameters(x, layer.parameters())
        return (layer(torch.eye(2).double()) - 1).abs().sum() + 0.1 * x.abs().sum()

    fun = {
        "rewrapped": lambda x: torch.tensor([abs(x[0] - 1), abs(x[1] - 2)]).max(),
        "module": through_a_module,
        "item": lambda x: (x - 1).abs().sum().item(),
        "one term": lambda x: abs(x[0] - 1) + math.fabs(x[1] - 2),
        "later branch": lambda x: (x - 1).abs().sum().detach() if x[0] > 0 else (1 - x).sum(),
    }[how]
    with pytest.raises(ValueError, match="left PyTorch's graph"):
        minimize(fun, np.zeros(2), jac="torch")


def test_a_piece_that_has_left_the_graph_is_refused(torch):
    with pytest.raises(ValueError, match="left PyTorch's graph"):
        minimax(lambda x: [x[0] ** 2, (x[0].detach() - 3) ** 2], [1.0], jac="torch")


def test_a_slightly_wrong_derivative_only_warns(torch):
    with pytest.warns(UserWarning, match="misses 0.5% of its slope"):
        minimize(lambda x: (x - 1 + 0.01 * x.detach()).abs().sum(), [3.0], jac="torch", maxfev=9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("x0", [(0.0, 0.0), (1.0, 2.0), (1e6, -1e-6)])
def test_honest_uses_of_detach_pass(torch, x0):
    def fun(x):
        r = x - torch.tensor([1.0, 2.0])
        return 1 + r @ r.detach().sign() + (r**4).sum() / 1e20

    assert minimize(fun, x0, jac="torch").fun == pytest.approx(1)


@pytest.mark.parametrize("mode", ["inference_mode", "no_grad"])
def test_a_solve_inside_a_mode_without_gradients_has_them(torch, mode):
    with getattr(torch, mode)():
        assert_allclose(minimize(lambda x: (x - 1).abs().sum(), (0, 0), jac="torch").x, 1, 1e-6)


@pytest.mark.filterwarnings("error")
def test_a_branch_may_return_a_plain_number(library):
    assert minimize(lambda x: max(0, x[0] - 1), [20.0], jac=library).fun == 0
    barrier = minimize(lambda x: x[0] + 1 / x[0] if x[0] > 0 else math.inf, [30.0], jac=library)
    assert barrier.fun == pytest.approx(2)
    assert minimax(lambda x: [x[0] ** 2, 1], [3.0], jac=library).fun == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    "inside",
    [
        lambda x: 2 - x[0] ** 2 - math.pow(x[1], 2),
        lambda x: 2 - x[0] ** 2 - (x[1] ** 2 if x[1] < 0.5 else math.pow(x[1], 2)),
        numba.njit(lambda x: 2 - x[0] ** 2 - x[1] ** 2),
    ],
    ids=["math", "math on a later branch", "numba"],
)
def test_a_constraint_that_is_not_for_the_library_gets_differences(library, inside):
    disc = {"type": "ineq", "fun": inside}
    result = minimize(lambda x: abs(x - 2).sum(), (0, 0), jac=library, constraints=disc)
    assert result.success and result.fun == pytest.approx(2, rel=1e-6)


def test_the_error_of_a_constraint_for_the_library_is_its_own(torch):
    disc = {"type": "ineq", "fun": lambda x: 2 - x.square().sum() if x[0] < 0.5 else 1 / 0}
    disc["fun"] = lambda x, inner=disc["fun"]: inner(x.clone())
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: abs(x - 2).sum(), (0, 0), jac="torch", constraints=disc)


def test_more_pieces_than_variables_through_a_custom_vjp(jax):
    times = np.linspace(0, 1, 300)

    @jax.custom_vjp
    def line(p):
        return p[0] + p[1] * times

    def backward(_, weights):  # like an adjoint ODE solver, it loops, and so has no transpose
        sums = jax.numpy.array([weights.sum(), weights @ times])
        return (jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1]), (0, sums))[1],)

    line.defvjp(lambda p: (line(p), None), backward)
    result = minimax(lambda p: line(p) - (times - 0.5) ** 2, (1, 1), jac="jax", absolute=True)
    assert result.fun == pytest.approx(1 / 8, rel=1e-4)


def test_a_jitted_function_can_be_called_before_the_run(jax):
    a, y = np.ones((3, 1)), np.array([1, 2 + 1e-9, 7])
    fun = jax.jit(lambda x: jax.numpy.abs(a @ x - y).sum())
    assert fun(np.zeros(1)) == pytest.approx(10)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = minimize(fun, [0.0], jac="jax", tol=1e-13)
    assert all("jax_enable_x64" in str(warning.message) for warning in caught)
    assert abs(result.x[0] - y[1]) < 1e-11


@pytest.mark.parametrize("name", ["autograd", "torch"])
def test_a_tall_jacobian_takes_a_pass_for_each_variable(name):
    library, passes = pytest.importorskip(name), []
    if name == "torch":
        xp, t = library, library.linspace(0, 4, 300, dtype=library.float64)

        def counted(y):
            y.register_hook(lambda _: passes.append(1))
            return y
    else:
        xp, t = library.numpy, np.linspace(0, 4, 300)
        counted = library.extend.primitive(lambda y: y)
        library.extend.defvjp(counted, lambda *_: lambda g: passes.append(1) or g)

    def residuals(p):
        return counted(p[0] * xp.exp(-p[1] * t)) - 2 * xp.exp(-1.5 * t)

    result = least_absolute(residuals, [1, 1], jac=name)
    assert result.success and result.x == pytest.approx([2, 1.5])
    assert len(passes) <= 3 * result.nfev


def test_a_backward_pass_that_is_not_differentiable_still_gives_a_tall_jacobian(torch):
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, y):
            ctx.y = y.detach().numpy()
            return y * y

        @staticmethod
        def backward(ctx, g):
            return torch.tensor(2 * ctx.y * g.detach().numpy())

    t = torch.arange(1.0, 10, dtype=torch.float64)
    result = least_absolute(lambda p: Square.apply(p * t) + p - 4 * t * t - 2, [1], jac="torch")
    assert result.success and result.x == pytest.approx([2])


@pytest.mark.parametrize("habit", ["pure", "branch", "changing data"])
def test_jax_is_compiled_only_while_that_changes_nothing(jax, habit):
    calls, centre = [], np.arange(12.0)

    def fun(x):
        calls.append(1)
        if habit == "branch" and x[0] > 1e9:
            return x[0]
        return (1 + (habit == "changing data") / len(calls)) + jax.numpy.abs(x - centre).sum()

    result = minimize(fun, np.full(12, 20.0), jac="jax", maxfev=40)
    assert result.nfev > 20
    assert len(calls) <= 19 if habit == "pure" else len(calls) >= result.nfev
