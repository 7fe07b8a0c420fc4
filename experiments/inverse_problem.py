"""Recovering the unknown width of a Burgers pulse from one probe, by differentiating a ROM."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdeim as jd
from experiments import decoders
from experiments.common import record


def main(truth=0.337, guess=0.2):
    runs = np.asarray(jd.datasets.burgers())
    decoder = decoders.spline_decoder(decoders.spline_table(runs))
    field = decoders.burgers_rom(
        jd.rom.galerkin, decoder, jd.fit(runs.reshape(-1, 256), n_sensors=2).sensors
    )
    probe = jnp.array([140])
    measured = jd.datasets.burgers(widths=[truth])[0][:, probe]
    measured += 0.01 * np.random.default_rng(0).normal(size=measured.shape)

    def misfit(width):
        z = field.integrate(decoders.burgers_start(width), decoders.TIMES).z
        return ((jax.vmap(decoder, (0, None))(z, probe) - measured) ** 2).mean()

    optimizer, gradient = (
        optax.adam(optax.cosine_decay_schedule(0.02, 80)),
        jax.jit(jax.grad(misfit)),
    )
    width = jnp.asarray(guess)
    state = optimizer.init(width)
    for _ in range(80):
        update, state = optimizer.update(gradient(width), state)
        width += update
    return record(
        "inverse_problem", {"true width": truth, "first guess": guess, "recovered": width}
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
