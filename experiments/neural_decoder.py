"""A small neural decoder, trained with optax, as the manifold of a Burgers ROM."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdeim as jd
from experiments import decoders
from experiments.common import record

N = 256


def network(layers, z, indices):
    """The state at some grid points, for z = (width, time) scaled to [-1, 1]."""
    x = 6 * (indices / N - 0.6).astype(jnp.float32)[:, None]
    hidden = jnp.concatenate([jnp.broadcast_to(z, (len(x), 2)), x], 1)
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias[None])
    return (hidden @ layers[-1][0] + layers[-1][1][None])[:, 0]


def train(runs, latents, steps):
    keys, sizes = jax.random.split(jax.random.key(0), steps + 4), [3, 48, 48, 48, 1]
    shapes = zip(keys, itertools.pairwise(sizes), strict=False)
    layers = [
        (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for key, shape in shapes
    ]
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, steps))

    def loss(layers, key):
        rows, columns = jnp.divmod(jax.random.randint(key, (1024,), 0, runs.size), N)
        return ((network(layers, latents[rows], columns) - runs[rows, columns]) ** 2).mean()

    def step(carry, key):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (layers, optimizer.init(layers)), keys[4:])[0][0]


def main(steps=30_000):
    latents = np.stack(
        np.meshgrid(np.linspace(-1, 1, 25), np.linspace(-1, 1, 500), indexing="ij"), -1
    )
    latents = jnp.asarray(latents.reshape(-1, 2), jnp.float32)
    layers = train(jd.datasets.burgers().reshape(-1, N), latents, steps)

    def decoder(z, indices):
        return network(layers, z, indices)

    patches = jd.tangents.from_decoder(lambda z: decoder(z, jnp.arange(N)), latents[::7])
    sensors = jd.select(patches.bases, 32)
    field, errors = decoders.burgers_rom(jd.rom.galerkin, decoder, sensors), {}
    for width in (0.21, 0.33, 0.44):
        z = field.integrate(jnp.array([(width - 0.3) / 0.2, -1]), decoders.TIMES).z
        states = jax.vmap(decoder, (0, None))(z, jnp.arange(N))
        errors[width] = decoders.relative_error(states, jd.datasets.burgers(widths=[width])[0])
    return record("neural_decoder", {"sensors": len(sensors), "trajectory error by width": errors})


if __name__ == "__main__":
    main()
