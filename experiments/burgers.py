"""Burgers' equation: SimPQR's two points unfold the solutions, and Q-DEIM's fold them."""

import jax
import numpy as np
from sklearn.neighbors import KNeighborsRegressor

import jaxdeim as jd
from experiments.common import figure, record, save_figure


def unseen(rng, widths=25):
    """50 snapshots from each of some random widths."""
    runs = np.asarray(jd.datasets.burgers(widths=rng.uniform(0.1, 0.5, widths)))
    return np.concatenate([rng.choice(run, 50, replace=False) for run in runs])


def main(quick=False):
    rng, runs = np.random.default_rng(0), np.asarray(jd.datasets.burgers())
    train, test = runs.reshape(-1, 256), unseen(rng, 5 if quick else 25)
    bases = jd.tangents.from_grid(runs).bases[rng.choice(len(train), 5000, replace=False)]
    pod = jd.pod(train, energy=0.99)
    chosen = {
        "SimPQR": jd.simpqr(bases, eps=1e-6).sensors,
        "Q-DEIM": np.asarray(jd.qdeim(pod.modes[:2])),
    }
    numbers = {"modes for 99%": len(pod.modes)}

    canvas, axes = figure(3)
    answers = {}
    for ax, (name, sensors) in zip(axes, chosen.items(), strict=False):
        numbers[f"{name} positions"] = np.round(sensors / 256, 3)
        for run, shade in zip(runs, np.linspace(0, 1, len(runs)), strict=True):
            ax.plot(*run[:, sensors[:2]].T, color=(shade, 0.2, 1 - shade), linewidth=0.7)
        ax.set(
            xlabel=f"u({sensors[0] / 256:.2f})",
            ylabel=f"u({sensors[1] / 256:.2f})",
            title=f"{name}, by width",
        )
        neighbours = KNeighborsRegressor(3, weights="distance").fit(train[:, sensors], train)
        answers[f"{name}, 3 neighbours"] = neighbours.predict(test[:, sensors])
    if not quick:
        found = jd.nldeim(train, 2)
        numbers["nldeim positions"] = np.round(found.sensors / 256, 3)
        answers["nldeim, locally linear"] = found.reconstruct(test[:, found.sensors])
        for name, options in {
            "SimPQR": {"sensors": chosen["SimPQR"]},
            "fit": {"n_sensors": 2},
        }.items():
            model = jd.fit(train, dim=2, **options)
            answers[f"{name}, reconstruct"] = model.reconstruct(test[:, model.sensors])
            numbers[f"{name} embeds"] = model.report.embedded
        numbers["fit positions"] = np.round(model.sensors / 256, 3)
    for name, answer in answers.items():
        errors = np.sort(np.linalg.norm(answer - test, axis=1) / np.linalg.norm(test, axis=1))
        numbers[f"{name}: median and worst error"] = np.round([np.median(errors), errors[-1]], 4)
        axes[2].semilogx(errors, np.linspace(0, 1, len(errors)), label=name)
    axes[2].set(xlabel="relative error", ylabel="share of test snapshots within it", xlim=(1e-5, 3))
    axes[2].legend(fontsize=7, loc="upper left")
    save_figure(canvas, "burgers")
    return record("burgers", numbers)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
