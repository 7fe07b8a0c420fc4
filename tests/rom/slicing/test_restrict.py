"""The full function is the reference: in values, and in derivatives by the state, t and args."""

import functools
import inspect
import warnings

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree

import jaxdeim as jd
from jaxdeim.rom.slicing.restriction import Restriction

N = 96
RNG = np.random.default_rng(0)
WEIGHTS = RNG.normal(size=N)
BAND = sum(np.diag(RNG.normal(size=N - abs(k)), k) for k in (-2, 0, 1))
EDGES = np.c_[np.arange(2 * N) % N, RNG.integers(N, size=2 * N)]
INNER = np.arange(N) % 7 > 0


@jax.custom_jvp
def steep(x):
    return jnp.sin(x)


@steep.defjvp
def _(
    primals, tangents
):  # not the true derivative, and it reads a neighbour that the value does not
    return steep(*primals), 3 * jnp.roll(primals[0], 1) * tangents[0]


@jax.custom_vjp
def reversed_gradient(x):
    return x**2


reversed_gradient.defvjp(lambda x: (x**2, x), lambda x, g: (-x * jnp.roll(g, 1),))


def minmod(t, u, a):
    left, right = u - jnp.roll(u, 1), jnp.roll(u, -1) - u
    return jnp.where(left * right > 0, jnp.sign(left) * jnp.minimum(abs(left), abs(right)), 0)


def finite_volumes(t, u, a):
    flux = a * (u[EDGES[:, 0]] - u[EDGES[:, 1]]) ** 3
    return jax.ops.segment_sum(flux, EDGES[:, 1], N).at[EDGES[:, 0]].add(-flux)


STEPS = {
    "mantissa": lambda t, u, a: jnp.ldexp(u * a, jnp.roll(jnp.frexp(u)[1], 1)) + jnp.frexp(u)[0],
    # Only the newest JAX has these two.
    **{
        name: lambda t, u, a, name=name: getattr(lax, name)(u, jnp.roll(u, 1), u * a)
        for name in ("fma", "fmuladd")
        if hasattr(lax, name)
    },
    "roll": lambda t, u, a: jnp.roll(u, 3) * a - u,
    "pad": lambda t, u, a: jnp.diff(jnp.pad(u, 1, constant_values=t), 2),
    "reflect": lambda t, u, a: jnp.pad(u, (2, 0), "reflect")[:-2] + jnp.pad(u, (0, 1), "wrap")[1:],
    "concatenate": lambda t, u, a: jnp.concatenate([u[5:], jnp.full(3, a), u[1::-1]]),
    "boundaries": lambda t, u, a: u.at[0].set(t).at[-3:].add(a * u[:3]).at[4:9:2].multiply(2),
    "mask": lambda t, u, a: jnp.where(INNER, u * WEIGHTS, jnp.cos(t)),
    "limiter": minmod,
    "convolve": lambda t, u, a: jnp.convolve(u, jnp.array([1, -2, 0, a]), "same"),
    "gradient": lambda t, u, a: jnp.gradient(jnp.tanh(u)) * jnp.linspace(0, 1, N),
    "grid": lambda t, u, a: jnp.roll(u.reshape(8, 12).T, 1, 1).T.ravel(),
    "fields": lambda t, u, a: (u.reshape(-1, 3) * u.reshape(-1, 3).sum(1, keepdims=True)).ravel(),
    "mixing": lambda t, u, a: (u.reshape(-1, 4) @ (a * WEIGHTS[:16].reshape(4, 4))).ravel(),
    "batched": lambda t, u, a: jnp.einsum(
        "nij,nj->ni", jnp.tile(u, 2).reshape(-1, 2, 2), u.reshape(-1, 2)
    ).ravel(),
    "cumsum": lambda t, u, a: jnp.cumsum(u.reshape(4, -1), 0).ravel(),
    "split": lambda t, u, a: jnp.stack(jnp.split(u, 2)[::-1], 1).ravel(),
    "pooling": lambda t, u, a: lax.reduce_window(u, -np.inf, lax.max, (3,), (1,), "SAME"),
    "banded": lambda t, u, a: BAND @ u + u @ BAND,
    "bcoo": lambda t, u, a, m=sparse.BCOO.fromdense(BAND): m @ u + u @ m,  # noqa: B008
    "bcsr": lambda t, u, a, m=sparse.BCSR.fromdense(BAND): m @ u,  # noqa: B008
    "mesh": finite_volumes,
    "filled": lambda t, u, a: u.at[np.arange(N) + 2].get(mode="fill", fill_value=0.5),
    "update": lambda t, u, a: lax.dynamic_update_slice(u, lax.dynamic_slice(u, (9,), (40,)), (2,)),
    "nested": lambda t, u, a: jax.jit(jax.checkpoint(minmod))(t, u, a) + jax.nn.softplus(u),
    "branch": lambda t, u, a: lax.cond(t > a, jnp.exp, lambda u: jnp.roll(u, 2) * a, u),
    "custom_jvp": lambda t, u, a: steep(u * a),
    "custom_vjp": lambda t, u, a: reversed_gradient(u + t),
    "scaled": lambda t, u, a: u.at[0].multiply(u[1]).at[3:12].multiply(u[:9]),
    "extremes": lambda t, u, a: u.at[EDGES[:, 1]].max(jnp.tile(u, 2) / 2).at[5:].min(a),
    "dilation": lambda t, u, a: jnp.where(
        lax.reduce_window(u > 1, False, lax.max, (3,), (1,), "SAME"), a, u
    ),
    "erosion": lambda t, u, a: u * lax.reduce_window(u > -1, True, lax.min, (2,), (1,), "SAME"),
    "empty": lambda t, u, a: jnp.concatenate([u[N:] * t, u, jnp.sin(u[:0])]) + u[3:3].sum(),
    "pointwise": lambda t, u, a: (
        jnp.copysign(jnp.sinc(u), jnp.roll(u, 1))
        + jnp.log2(1 + u**2)
        + jax.grad(lambda x: jnp.tanh(x).sum())(u)
    ),
    "fori_loop": lambda t, u, a: lax.fori_loop(
        0, 3, lambda i, x: jnp.roll(x, 1) * a + jnp.sin(x + i), u
    ),
    "scan": lambda t, u, a: lax.scan(
        lambda x, row: (jnp.cos(x) * row + t, x + row), u[:24], u.reshape(4, 24), reverse=True
    )[1].ravel(),
    "nested loops": lambda t, u, a: lax.fori_loop(
        0, 2, lambda i, x: lax.fori_loop(0, 2, lambda j, y: y + a * jnp.roll(y, i - j), x), u
    ),
}


def compare(f, u, sensors, args):
    """Returns the stencil."""
    rhs, stencil = jd.rom.restrict(f, u, sensors, args=args)
    flat, unravel = ravel_pytree(u)

    @jax.jit
    def both(*inputs):
        def full(t, x, args):
            return ravel_pytree(f(t, unravel(x), args))[0][np.array(sensors)]

        routes = full, lambda t, x, args: rhs(t, x[stencil], args)
        pairs = (jax.vjp(route, *inputs) for route in routes)
        return [ravel_pytree((value, back(1 + value)))[0] for value, back in pairs]

    np.testing.assert_allclose(*both(0.3, flat, args), rtol=1e-9, atol=1e-11)
    return stencil


@pytest.mark.parametrize("name", STEPS)
def test_each_kind_of_step(name):
    stencil = compare(STEPS[name], RNG.normal(size=N), [N - 1, 0, 42, 6], 0.7)
    assert len(stencil) <= 24


def random_function(rng):
    """A random graph of the steps above, whose branches meet again."""
    plan = [(rng.choice(list(STEPS)), *rng.integers(i + 1, size=2)) for i in range(4)]
    joins = [[jnp.add, jnp.multiply, jnp.hypot][i] for i in rng.integers(3, size=4)]

    def f(t, u, a):
        values = [u]
        for (name, left, right), join in zip(plan, joins, strict=True):
            values.append(join(jnp.sin(STEPS[name](t, values[left], a)), values[right] + 2))
        return values[-1] + values[-2]

    return f


@pytest.mark.filterwarnings("ignore:.*evaluated in full")  # Four steps can span so small a grid.
@pytest.mark.parametrize("seed", range(10))
def test_random_compositions(seed):
    rng = np.random.default_rng(seed)
    compare(random_function(rng), rng.normal(size=N), rng.permutation(N)[:3], rng.uniform())


def compare_sets(f, rng):
    """One program for several sets of points, at the ends and inside, as a ROM's patches have."""
    points = np.array([[0, 1, N - 1], [40, 40, 47], rng.permutation(N)[:3]])
    restricted, u = Restriction(f, np.zeros(N), points, 0.7), rng.normal(size=N)

    def ours(k, u, a):
        return restricted.of_set(k, 0.3, u[jnp.asarray(restricted.stencils)[k]], a)

    def whole(k, u, a):
        return f(0.3, u, a)[jnp.asarray(points)[k]]

    @jax.jit
    def both(k):
        pairs = (jax.vjp(functools.partial(route, k), u, 0.7) for route in (ours, whole))
        return [ravel_pytree((value, back(1 + value)))[0] for value, back in pairs]

    for k in range(len(points)):
        np.testing.assert_allclose(*both(k), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("first", range(0, len(STEPS), 6))
def test_sets_of_points_share_one_program(first):
    steps = list(STEPS.values())[first : first + 6]
    compare_sets(lambda *x: sum(step(*x) for step in steps), np.random.default_rng(first))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*evaluated in full")
@pytest.mark.parametrize("seed", range(10, 70))
def test_many_random_compositions(seed):
    rng = np.random.default_rng(seed)
    compare_sets(random_function(rng), rng)


def values_agree(f):
    rhs, stencil = jd.rom.restrict(f, WEIGHTS, [0, 2, 50], args=0.7)
    found = jax.jit(rhs)(0.3, WEIGHTS[stencil], 0.7)
    np.testing.assert_allclose(found, f(0.3, jnp.asarray(WEIGHTS), 0.7)[np.array([0, 2, 50])])
    return rhs, stencil


def test_a_function_applied_in_place_counts_repeats():
    _, stencil = values_agree(lambda t, u, a: u.at[np.array([2, 7, 2, 0])].apply(jnp.cos))
    assert stencil.tolist() == [0, 2, 50]


def test_a_guard_fires_only_when_it_should():
    with pytest.warns(UserWarning, match="pure_callback"):  # The guard is handed the whole state.
        rhs, stencil = values_agree(lambda t, u, a: equinox.error_if(u, a < 0, "a is negative"))
    with pytest.raises(Exception, match="a is negative"):
        equinox.filter_jit(rhs)(0.3, WEIGHTS[stencil], np.array(-1.0)).block_until_ready()


def test_mutable_arrays_are_evaluated_in_full():
    def f(t, u, a):
        rate = jax.new_ref(a * u)
        rate[1:] += u[:-1]
        return rate[...]

    with pytest.warns(UserWarning, match="test_restrict.py.*evaluated in full"):
        values_agree(f)


@pytest.mark.parametrize(
    "pullback",
    [
        lambda g: g / jnp.maximum(jnp.linalg.norm(g), 0.1),
        lambda g: lax.while_loop(lambda s: s[0] < 4, lambda s: (s[0] + 1, g - s[1] / 2), (0, g))[1],
    ],
)
def test_pullbacks_that_cannot_be_transposed(pullback):
    function = jax.custom_vjp(lambda x: jnp.cos(x))
    function.defvjp(lambda x: (jnp.cos(x), None), lambda _, g: (pullback(g),))
    with pytest.warns(UserWarning, match="custom_vjp.*evaluated in full"):
        compare(lambda t, u, a: function(a * u), WEIGHTS, [5, 60], 0.7)


def weno(t, u, args):
    v = [jnp.roll(u, shift) for shift in (2, 1, 0, -1, -2)]
    a, b, c, d, e = v
    rough = jnp.stack([(a - 2 * b + c) ** 2, (b - 2 * c + d) ** 2, (c - 2 * d + e) ** 2])
    weights = jnp.array([[0.1], [0.6], [0.3]]) / (1e-6 + rough) ** 2
    parts = jnp.stack([2 * a - 7 * b + 11 * c, -b + 5 * c + 2 * d, 2 * c + 5 * d - e]) / 6
    face = (weights * parts).sum(0) / weights.sum(0)
    return jnp.roll(face, 1) - face


def test_the_cost_does_not_depend_on_n():
    def shapes(n):
        rhs, stencil = jd.rom.restrict(weno, np.zeros(n), [0, 50])
        assert stencil.tolist() == [0, 1, 2, *range(47, 53), n - 3, n - 2, n - 1]
        traced = jax.make_jaxpr(rhs)(0.0, np.zeros(12))
        return [v.aval.shape for step in traced.eqns for v in (*step.invars, *step.outvars)]

    assert shapes(100) == shapes(100_000)
    compare(weno, RNG.normal(size=N), [0, 50], None)


def test_a_pytree_of_three_dimensional_fields():
    kernel = RNG.normal(size=(3, 3, 3))

    def f(t, u, args):
        smooth = jax.scipy.signal.convolve(u["a"], kernel, "same")
        flux = jnp.diff(u["b"], axis=1, prepend=args["wall"])
        return {"a": smooth * args["field"], "b": flux - u["a"] * u["b"]}

    a, b, field = RNG.normal(size=(3, 6, 7, 8))
    stencil = compare(f, {"a": a, "b": b}, [336 + 9, 3 * 56 + 27], {"wall": 0.2, "field": field})
    assert len(stencil) == 27 + 3


@pytest.mark.parametrize(
    "layout",
    [
        {"window_strides": (2, 1), "padding": ((1, 2), (0, 1)), "rhs_dilation": (1, 2)},
        {"window_strides": (1, 1), "padding": "VALID", "feature_group_count": 2},
        {"window_strides": (1, 1), "padding": ((2, 1), (1, 1)), "lhs_dilation": (2, 3)},
    ],
)
def test_convolution_layers(layout):
    kernel = RNG.normal(size=(3, 2, 4 // layout.get("feature_group_count", 1), 6))

    def f(t, u, kernel):
        names = "NHWC", "HWIO", "NHWC"
        found = lax.conv_general_dilated(u, kernel, dimension_numbers=names, **layout)
        return jnp.resize(found, u.shape)

    compare(f, RNG.normal(size=(2, 60, 6, 4)), [0, 77, 1001, 2879], kernel)


@jax.custom_vjp
def clipped_gradient(x):
    return x


clipped_gradient.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -0.5, 0.5),))
GLOBAL = {
    "fft": lambda t, u, a: jnp.fft.irfft(a * jnp.fft.rfft(u)),
    "reduce_sum": lambda t, u, a: u - u.mean(),
    "custom_linear_solve": lambda t, u, a: jnp.linalg.solve(BAND + 9 * a * np.eye(N), u),
    "dot_general": lambda t, u, a: np.outer(WEIGHTS, WEIGHTS) @ u,
    "sort": lambda t, u, a: jnp.sort(u),
    "scan": lambda t, u, a: lax.fori_loop(0, 9000, lambda _, x: jnp.roll(x, 1) + a, u),
    "gather": lambda t, u, a: u[(jnp.arange(N) * a).astype(int)],
    "custom_vjp_call": lambda t, u, a: clipped_gradient(u),
}


@pytest.mark.parametrize("name", GLOBAL)
def test_global_coupling_is_right_and_is_traced_to_its_line(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        compare(GLOBAL[name], RNG.normal(size=N), [5, 60], 0.7)
    line = f"test_restrict.py:{inspect.getsourcelines(GLOBAL[name])[1]}"
    assert any(f"`{name}" in str(w.message) and line in str(w.message) for w in caught)


def test_global_work_on_constants_costs_nothing():
    def f(t, u, args):
        return u * jnp.fft.fft(jnp.cumsum(jnp.ones(N))).real

    assert compare(f, WEIGHTS, [3], None).tolist() == [3]


def test_second_derivatives_follow_a_custom_rule():
    def f(t, u, args):
        return steep(u) * jax.nn.softplus(jnp.roll(u, 1))

    rhs, stencil = jd.rom.restrict(f, WEIGHTS, [4])
    ours = jax.jit(jax.hessian(lambda u: rhs(0, u[stencil])[0]))(WEIGHTS)
    np.testing.assert_allclose(ours, jax.jit(jax.hessian(lambda u: f(0, u, None)[4]))(WEIGHTS))


def test_restricting_under_jit_what_closes_over_a_traced_value():
    def value(field):
        rhs, stencil = jd.rom.restrict(lambda t, u, _: jnp.roll(field * u, 1), field, [8])
        return rhs(0, WEIGHTS[stencil])[0]

    gradient = jax.jit(jax.grad(value))(np.ones(N))
    np.testing.assert_array_equal(gradient, WEIGHTS * (np.arange(N) == 7))


def test_complex_states_single_precision_and_static_args():
    def f(t, u, args):
        return 1j * jnp.roll(u, args["shift"]) * args["law"](u)

    u, args = (WEIGHTS + 1j).astype("c8"), {"shift": 2, "law": jnp.abs}
    rhs, stencil = jd.rom.restrict(f, u, [9], args=args)
    assert rhs(0, u[stencil]).dtype == np.complex64
    for given in (args, {"shift": 0, "law": jnp.real}):
        np.testing.assert_allclose(rhs(0, u[stencil], given), f(0, u, given)[9:10], rtol=1e-6)
    with pytest.raises(ValueError, match="reads more of the state"):
        rhs(0, u[stencil], args | {"shift": 3})


@pytest.mark.parametrize(
    ("f", "u", "sensors", "words"),
    [
        (lambda t, u, a: u[1:], WEIGHTS, [1], "in the shape of u"),
        (minmod, WEIGHTS, [N], "indices run from 0"),
        (minmod, np.arange(9), [1], "array of floats"),
    ],
)
def test_refusals(f, u, sensors, words):
    with pytest.raises(ValueError, match=words):
        jd.rom.restrict(f, u, sensors)
