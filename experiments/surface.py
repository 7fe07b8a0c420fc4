"""The surface in 10D: selection, the POD spectrum, and amplification along the gamma path."""

import itertools

import jax
import numpy as np

import jaxdeim as jd
from experiments.common import figure, record, save_figure


def main(quick=False):
    surface = jd.datasets.surface_10d()
    found = jd.nldeim(surface.snapshots, 2, n_patches=len(surface.snapshots), eps=1e-6)
    patches = found.patches
    pod = jd.pod(surface.snapshots)
    path = list(itertools.islice(jd.gamma_path(patches, eps=1e-6), 3 if quick else None))

    def worst(sensors):
        return float(jd.amplification(surface.bases, sensors).max())

    along = [(len(f.sensors), worst(f.sensors)) for *_, f in path]
    counts = range(2, 4 if quick else 11)
    exchanged = [worst(jd.select(patches, d)) for d in counts]
    linear = [worst(jd.qdeim(pod.modes[:d])) for d in counts]

    canvas, (spectrum, gains) = figure(2)
    spectrum.bar(range(1, 11), np.diff(pod.energy, prepend=0), color="0.4")
    spectrum.set(xlabel="POD mode", ylabel="share of the variance")
    gains.semilogy(counts, linear, "s--", color="0.4", label="Q-DEIM")
    gains.semilogy(*zip(*along, strict=True), "o", color="tab:blue", label="gamma path")
    gains.semilogy(counts, exchanged, ".-", color="crimson", label="select")
    gains.set(xlabel="coordinates", ylabel="worst amplification, exact tangents")
    gains.legend()
    save_figure(canvas, "surface")
    cosine = np.linalg.svd(pod.modes[:2, [5, 7]], compute_uv=False).min()
    numbers = {
        "nldeim, from 1": sorted(found.sensors + 1),
        "Q-DEIM, from 1": sorted(np.asarray(jd.qdeim(pod.modes[:2])) + 1),
        "degrees from the leading modes to x6, x8": np.degrees(np.arccos(cosine)),
        "solutions on the path": len(path),
        "the last starts at gamma": path[-1][0],
        "counts on the path": sorted({count for count, _ in along}),
        "worst amplification of select": np.round(exchanged, 2),
        "worst amplification of Q-DEIM": np.round(linear, 2),
    }
    return record("surface", numbers)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
