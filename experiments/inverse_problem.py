"""Recovering the unknown width of a Burgers pulse from one probe, by differentiating a ROM."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxdeim as jd
from experiments.common import record
from experiments.solvers import TIMES, WIDTHS, burgers, grid


def main(truth=0.337, guess=0.2, probe=140):
    rom = jd.rom.reduce(burgers, jd.datasets.burgers(), latents=grid(WIDTHS, TIMES))
    measured = jd.datasets.burgers(widths=[truth])[0, :, probe]
    measured += 0.01 * np.random.default_rng(0).normal(size=measured.shape)

    def misfit(width):
        start = rom.decode(jnp.append(width, 0))
        return ((rom.solve(start, TIMES)[:, probe] - measured) ** 2).sum()

    objective = jax.jit(jax.value_and_grad(misfit))
    found = scipy.optimize.minimize(objective, [guess], jac=True, bounds=[(0.15, 0.45)], tol=1e-4)
    return record("inverse_problem", {"true width": truth, "guess": guess, "recovered": found.x[0]})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
