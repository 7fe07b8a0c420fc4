"""Many queries of one ROM, which is the stored one of format 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdeim as jd
from jaxdeim.rom.atlas.patches import AffineMaps
from tests.rom.atlas.test_from_runs import ARGS, PROBES, START, STORED, TIMES, UNSEEN, X, river


@pytest.fixture(scope="module")
def rom():
    return jd.load(STORED, f=river)


def test_integrate_and_outputs_agree_with_solve(rom):
    def g(u):
        return {"mean": u.mean() + 3, "slopes": jnp.diff(u)[:20] * X[:20]}

    states, z0 = rom.solve(START, TIMES, UNSEEN), rom.encode(START)
    codes, prepared = rom.integrate(z0, TIMES, UNSEEN), rom.output(g)
    np.testing.assert_allclose(rom.decode(codes), states, atol=1e-6)
    np.testing.assert_allclose(
        rom.integrate(z0, TIMES, UNSEEN, at=PROBES), states[:, PROBES], atol=1e-6
    )
    for found in (
        rom.integrate(z0, TIMES, UNSEEN, at=prepared),
        rom.solve(START, TIMES, UNSEEN, at=prepared),
    ):
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), found, jax.vmap(g)(states)
        )
    np.testing.assert_allclose(
        rom.decode(rom.integrate(codes[40], TIMES[40:], UNSEEN)), states[40:], atol=0.02
    )

    query = jax.jit(lambda rom, at: rom.integrate(z0, TIMES, UNSEEN, at=at)["mean"])
    assert not any(
        f"{x}{len(X)}x" in query.lower(rom, prepared).as_text().split("@main")[1].split("\n")[0]
        for x in "<x"
    )

    with pytest.raises(ValueError, match="not linear"):
        rom.output(lambda u: jnp.stack([1e6 * u[0], abs(u).mean()]))
    with pytest.raises(ValueError, match=r"rom.output\(g\)"):
        rom.solve(START, TIMES, UNSEEN, at=g)
    with pytest.raises(ValueError, match="another ROM"):
        jd.load(STORED, f=river).solve(START, TIMES, UNSEEN, at=prepared)
    with pytest.raises(ValueError, match="`encode` gives them"):
        rom.integrate(START, TIMES, UNSEEN)
    with pytest.raises(ValueError, match="NaN"):
        rom.integrate(z0.at[0].set(0.5), TIMES, UNSEEN)
    with pytest.raises(ValueError, match="positive"):
        rom.solve(START, TIMES, UNSEEN, max_step=0)
    with pytest.raises(ValueError, match="without an error estimate"):
        rom.estimate_error(START, TIMES, UNSEEN)


def test_new_lengths_need_no_new_program(rom, compilations):
    def solve(count):
        rom.solve(START, TIMES[:count], UNSEEN)
        return rom.solve(START, TIMES[:count], UNSEEN, at=np.arange(count // 2))

    longest = solve(33), solve(34)
    compilations.clear()
    for count in range(35, 64):
        np.testing.assert_allclose(np.asarray(solve(count))[:34, :17], longest[1], atol=1e-6)
    assert not compilations


def test_vmap_gives_what_a_loop_gives(rom):
    """The solutions are in different patches at once, and one of them fails."""
    args = np.vstack([ARGS, np.full(3, np.nan)])
    mapped = jax.vmap(lambda x: rom.with_status(START, TIMES, x))(args)
    for x, states, statuses in zip(args, *mapped, strict=True):
        wanted = rom.with_status(START, TIMES, x)
        np.testing.assert_array_equal(statuses, wanted[1])
        np.testing.assert_allclose(states, wanted[0], atol=2e-3)  # Round-off can change a step.


def test_decoding_under_vmap_copies_no_basis():
    rng, (K, r, q, batch) = np.random.default_rng(0), (3, 40, 500, 32)
    maps = AffineMaps(*(jnp.asarray(rng.normal(size=x)) for x in (q, (K, q), (K, r, q))))
    for T in (1, 37):
        k, z = rng.integers(K, size=(batch, T)), rng.normal(size=(batch, T, r))
        compiled = jax.jit(jax.vmap(AffineMaps.__call__, (None, 0, 0))).lower(maps, k, z).compile()
        wanted = maps.scale[None, None] * (
            maps.centres[k] + np.einsum("btr,btrq->btq", z, maps.bases[k])
        )
        np.testing.assert_allclose(compiled(maps, k, z), wanted, atol=1e-11)
        assert f"[{batch},{r},{q}]" not in compiled.as_text().replace(
            f"{batch},1,{r}", f"{batch},{r}"
        )
