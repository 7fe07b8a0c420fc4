"""The full function is the reference: in values, and in derivatives by the state, t and args."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree

import jaxdeim as jd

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


@pytest.mark.parametrize("seed", range(8))
def test_random_compositions(seed):
    rng = np.random.default_rng(seed)
    steps = [STEPS[name] for name in rng.choice(list(STEPS), 4)]

    def f(t, u, a):
        for step in steps:
            u = jnp.sin(step(t, u, a)) + u / 2
        return u

    compare(f, rng.normal(size=N), rng.permutation(N)[:3], rng.uniform())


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
    "scan": lambda t, u, a: lax.fori_loop(0, 3, lambda _, x: jnp.roll(x, 1) * a, u),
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
