"""The cylinder: a small eps hides that it needs three coordinates, and the next gamma shows it."""

import itertools

import jax

import jaxdeim as jd
from experiments.common import figure, record, save_figure


def main(seeds=10):
    samples = [jd.datasets.cylinder(seed=seed) for seed in range(seeds)]
    numbers = {"seeds": seeds}
    for eps in (1e-4, 1e-5, 1e-6):
        counts = [len(jd.simpqr(sample.bases, eps=eps).sensors) for sample in samples]
        numbers[f"with three coordinates at eps {eps:g}"] = counts.count(3)
    # At the eps that hides it, the step between the branches still finds the third coordinate.
    counts = [len(jd.nldeim(sample.snapshots, 2, eps=1e-6).sensors) for sample in samples]
    numbers["with three coordinates by nldeim"] = counts.count(3)

    sample = min(samples, key=lambda s: len(jd.simpqr(s.bases, eps=1e-6).sensors))
    canvas, axes = figure(2)
    for ax, (lower, _, f) in zip(
        axes, itertools.islice(jd.gamma_path(sample.bases, eps=1e-6), 2), strict=True
    ):
        gains = jd.amplification(sample.bases, f.sensors)
        chosen = sorted((f.sensors + 1).tolist())
        numbers[f"from gamma {lower:.3g}"] = {
            "coordinates": chosen,
            "worst amplification": gains.max(),
        }
        ax.semilogy(sample.parameters[:, 0], gains, ".", color="crimson")
        ax.set(
            xlabel="angle",
            ylabel="amplification",
            ylim=(0.5, 2e3),
            title=f"{chosen}, from gamma = {lower:.2g}",
        )
    save_figure(canvas, "cylinder")
    return record("cylinder", numbers)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
