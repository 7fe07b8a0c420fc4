"""A small equinox network, trained with optax, as the manifold of a Burgers ROM."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxdeim as jd
from experiments.common import record
from experiments.solvers import TIMES, WIDTHS, burgers, grid, relative_error

X = jnp.arange(256) / 256


def value(network, z, x):
    """The state at x, for z = (width, time)."""
    return network(jnp.array([5 * (z[0] - 0.3), 2 * z[1] - 1, 6 * (x - 0.6)]))


def main(steps=30_000):
    runs, latents = jd.datasets.burgers(), jnp.asarray(grid(WIDTHS, TIMES))
    network = eqx.nn.MLP(3, "scalar", 48, 3, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, steps))

    def loss(weights, key):
        run, time, point = jnp.unravel_index(
            jax.random.randint(key, 1024, 0, runs.size), runs.shape
        )
        found = jax.vmap(value, (None, 0, 0))(
            eqx.combine(weights, rest), latents[run, time], X[point]
        )
        return ((found - runs[run, time, point]) ** 2).mean()

    def step(carry, key):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(jax.random.key(1), steps)
    network = eqx.combine(jax.lax.scan(step, (weights, optimizer.init(weights)), keys)[0][0], rest)

    def decoder(z):
        return jax.vmap(lambda x: value(network, z, x))(X)

    rom = jd.rom.reduce(burgers, runs, latents=latents, decoder=decoder)
    truths = {width: jd.datasets.burgers(widths=[width])[0] for width in (0.21, 0.33, 0.44)}
    errors = {w: relative_error(rom.with_status(u[0], TIMES)[0], u) for w, u in truths.items()}
    return record("neural_decoder", {"sensors": len(rom.sensors), "error by width": errors})


if __name__ == "__main__":
    main()
