"""The cylinder wake at Re 60: two vorticity probes, and two among 200 POD modes."""

import jax
import numpy as np

import jaxdeim as jd
from experiments import wake_flow
from experiments.common import figure, record, save_figure


def places(sensors):
    i, j = np.divmod(np.asarray(sensors), len(wake_flow.Y))
    return np.round(np.c_[wake_flow.X[i], wake_flow.Y[j]], 2)


def main():
    flow = wake_flow.load()
    states = (flow["snapshots"] - flow["steady"]).reshape(len(flow["snapshots"]), -1).astype(float)
    pod = jd.pod(states[::2], rank=200, center=False)
    train, test = (np.asarray(states[start::2] @ pod.modes.T) for start in (0, 1))
    # Neighbourhoods must reach across to the next turn of the transient's spiral.
    patches, unseen = (jd.tangents.eigenmaps(x, 2, n_neighbors=40) for x in (train, test))
    bases, test_bases = patches.bases @ pod.modes, (unseen.bases @ pod.modes)[unseen.valid]

    model = jd.fit(states[::2], dim=2, n_sensors=2)
    found = jd.nldeim(states[::2], 2, gamma=1e-3)
    chosen = {
        "POD-DEIM": jd.qdeim(pod.modes[:2]),
        "SimPQR": jd.simpqr(bases, gamma=1e-3, eps=1e-4).sensors,
        "nldeim": found.sensors,
        "fit": model.sensors,
    }
    gains = {
        name: np.asarray(jd.amplification(test_bases, sensors)) for name, sensors in chosen.items()
    }
    modes = jd.simpqr(patches.bases, gamma=1e-3, eps=1e-4).sensors

    def test_error(recovery):
        missed = recovery.reconstruct(states[1::2, recovery.sensors]) - states[1::2]
        return np.linalg.norm(missed) / np.linalg.norm(states[1::2] - states[::2].mean(0))

    canvas, (field, box, plane) = figure(3)
    field.pcolormesh(
        wake_flow.X, wake_flow.Y, flow["snapshots"][-1].T, cmap="RdBu_r", vmin=-2, vmax=2
    )
    for (name, sensors), marker, colour in zip(
        chosen.items(), "soD^", ["black", "lime", "cyan", "gold"], strict=True
    ):
        field.scatter(
            *places(sensors).T, marker=marker, color=colour, edgecolors="black", label=name
        )
    field.set(xlim=(-2, 12), aspect="equal", title="Vorticity and sensors")
    field.legend(fontsize=7, ncols=4, loc="lower center")
    box.boxplot(list(gains.values()), tick_labels=list(gains))
    box.set(yscale="log", ylabel="amplification on test patches")
    plane.plot(*train[:, modes[:2]].T, color="crimson", linewidth=0.5)
    plane.set(
        xlabel=f"mode {modes[0] + 1}", ylabel=f"mode {modes[1] + 1}", title="The chosen POD modes"
    )
    save_figure(canvas, "wake")
    numbers = {
        "Strouhal number": wake_flow.strouhal(flow["snapshots"]),
        "blockage": wake_flow.BLOCKAGE,
        "seconds to simulate": flow["seconds"],
        "modes for 90% and 99%": np.searchsorted(pod.energy, [0.9, 0.99]) + 1,
        "valid patches": patches.valid.sum(),
        **{f"{name} sensors": places(sensors) for name, sensors in chosen.items()},
        **{
            f"{name} amplification, median and worst": np.round([np.median(g), g.max()], 1)
            for name, g in gains.items()
        },
        "fit's test error": test_error(model),
        "nldeim's test error": test_error(found),
        "POD modes chosen, from 1": sorted(modes + 1),
    }
    return record("wake", numbers)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
