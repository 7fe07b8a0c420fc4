"""`jaxdeim demo`."""

import argparse

import numpy as np

from jaxdeim.datasets import burgers
from jaxdeim.embedding.pipeline import nldeim
from jaxdeim.factor.deim import qdeim
from jaxdeim.factor.pod import pod
from jaxdeim.sensing.fitting.fit import fit


def run(_: argparse.Namespace) -> None:
    """The paper's Burgers problem, from the equation to the sensors."""
    runs = np.asarray(burgers())
    widths, times, n = runs.shape
    is_held_out = np.arange(widths) % 5 == 2
    known, new = runs[~is_held_out].reshape(-1, n), runs[is_held_out].reshape(-1, n)
    print(
        f"Burgers' equation: {widths} initial widths, {times} snapshots of each, {n} grid points.\n"
        f"Errors are on {is_held_out.sum()} held-out runs, as a share of their variation.\n",
        flush=True,
    )

    def show(label: str, text: str) -> None:
        print(f"{label + ':':<17}{text}", flush=True)

    def places(sensors: np.ndarray) -> str:
        return ", ".join(f"{j} (x = {j / n:.3f})" for j in sensors) or "none"

    def error(states: np.ndarray) -> str:
        return f"{np.linalg.norm(states - new) / np.linalg.norm(new - known.mean(0)):.1%}"

    print("nldeim, the paper's method:", flush=True)
    found = nldeim(known, 2)
    sensors = found.sensors
    show("patches", str(int(found.patches.valid.sum())))
    show("immersion", places(np.flatnonzero(found.immersion)))
    show("branches", places(np.flatnonzero(found.selected & ~found.immersion)))
    show("error", error(np.asarray(found.reconstruct(new[:, sensors]))))

    basis = pod(known, rank=len(sensors))
    points, modes, mean = map(np.asarray, (qdeim(basis), basis.modes, basis.mean))
    linear = mean + (new - mean)[:, points] @ np.linalg.solve(modes[:, points], modes)
    show("Q-DEIM's error", f"{error(linear)}, from as many points")

    print("\nfit, which improves the sensors and learns the recovery:", flush=True)
    model = fit(known, trajectories=np.arange(len(known)) // times)
    print(model.report)
    show("sensors", places(model.sensors))
    show("error", error(np.asarray(model.reconstruct(new[:, model.sensors]))))
