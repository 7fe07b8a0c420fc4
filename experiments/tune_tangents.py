"""`tangents.tune` on the 10D surface with ten coordinates of pure noise added."""

import jax
import numpy as np

import jaxdeim as jd
from experiments.common import figure, largest_angles, record, save_figure


def main(noise=0.3):
    surface = jd.datasets.surface_10d()
    x = np.hstack([surface.snapshots, noise * np.random.default_rng(0).normal(size=(1000, 10))])
    truth = np.pad(surface.bases, [(0, 0), (0, 0), (0, 10)])
    tuned = jd.tangents.tune(x, 2)
    settings = {
        "default": {},
        "alpha alone": {"alpha": tuned.alpha},
        "tuned": {"alpha": tuned.alpha, "weights": tuned.weights},
    }
    errors = {
        name: np.median(largest_angles(jd.tangents.local_fit(x, 2, **s).bases, truth))
        for name, s in settings.items()
    }

    canvas, (losses, weights) = figure(2)
    losses.plot(tuned.losses, color="0.3")
    losses.set(xlabel="step", ylabel="held-out loss")
    weights.bar(range(20), tuned.weights, color=["crimson"] * 10 + ["0.5"] * 10)
    weights.set(xlabel="coordinate (10 and up are noise)", ylabel="weight", xticks=range(0, 20, 5))
    save_figure(canvas, "tune_tangents")
    return record("tune_tangents", {"median degrees": errors, "alpha": tuned.alpha})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
