"""The spiral: two coordinates immerse it at every gamma, and a third separates its branches."""

import jax
import numpy as np

import jaxdeim as jd
from experiments.common import figure, record, save_figure


def main(m=1000):
    canvas, axes = figure(2)
    numbers = {}
    for ax, turns in zip(axes, (1, 2), strict=True):
        x = jd.datasets.spiral(m=m, turns=turns).snapshots
        embeddings = [jd.nldeim(x, 2, gamma=g, eps=1e-4) for g in (1e-3, 0.1, 1, 10, 100)]
        sensors = np.flatnonzero(embeddings[0].immersion)
        extra = {
            how: jd.branch_sensors(x, sensors, radius=0.1, method=how)
            for how in ("clusters", "pca")
        }
        numbers[f"{turns} turns"] = {
            "immersing, from 1": sorted(
                {tuple(np.flatnonzero(e.immersion) + 1) for e in embeddings}
            ),
            "embedding, from 1": sorted({tuple(e.sensors + 1) for e in embeddings}),
            "branch coordinates, from 1": {how: found + 1 for how, found in extra.items()},
            "noise bound": jd.branch_noise(x, sensors, extra["clusters"], radius=0.1),
        }
        canvas.colorbar(ax.scatter(x[:, 0], x[:, 1], c=x[:, 2], s=8), label="x3")
        ax.set(xlabel="x1", ylabel="x2", title=f"turns: {turns}", aspect="equal")
    save_figure(canvas, "spiral")
    return record("spiral", numbers)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
