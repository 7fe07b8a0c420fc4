"""The derivative of the sensors' amplification through the simulation behind the data."""

import jax
import jax.numpy as jnp

import jaxdeim as jd
from experiments.common import record


def tangents(narrowest):
    runs = jd.datasets.burgers(widths=narrowest + jnp.linspace(0, 0.2, 20), n=128, n_times=240)
    return jd.tangents.local_fit(runs[:, ::8].reshape(-1, 128), 2).bases


def main(narrowest=0.2137):
    sensors = jd.select(tangents(narrowest), 4)

    @jax.jit
    def mean_amplification(width):
        return jd.amplification(tangents(width), sensors).mean()

    value, slope = jax.value_and_grad(mean_amplification)(narrowest)
    difference = (
        mean_amplification(narrowest + 1e-7) - mean_amplification(narrowest - 1e-7)
    ) / 2e-7
    numbers = {
        "sensors": sensors,
        "mean amplification": value,
        "autodiff": slope,
        "finite difference": difference,
    }
    return record("design_gradient", numbers)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
