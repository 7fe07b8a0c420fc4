"""Estimated errors against true ones, from what `patches` and `foreign` have recorded."""

import json

import numpy as np
from scipy.stats import spearmanr

import jaxdeim as jd
from experiments.common import OUTPUT, figure, header, row, save_figure

COLUMNS = 6


def main():
    files = sorted(OUTPUT.glob("estimates_*.json"), key=lambda file: file.name.lower())
    canvas, axes = figure(COLUMNS, -(-len(files) // COLUMNS), 2.3, 2.2)
    header("problem", "solves", "refused", "within 4 times", "rank correlation", "worst that is OK")
    for ax in axes.flat[len(files) :]:
        ax.remove()
    for file, ax in zip(files, axes.flat, strict=False):
        name, found = file.stem.removeprefix("estimates_"), np.array(json.loads(file.read_text()))
        true, estimated, statuses = found[np.isfinite(found[:, 0])].T
        is_ok, is_close = statuses == jd.Status.OK, abs(np.log(estimated / true)) < np.log(4)
        counts, correlation = (len(found), len(found) - len(true)), spearmanr(true, estimated)[0]
        row(
            name,
            *counts,
            f"{is_close.mean():.0%}",
            f"{correlation:.2f}",
            f"{true[is_ok].max(initial=0):.2%}",
        )

        ends = np.array([1e-5, 0.3])
        ax.fill_between(ends, ends / 4, ends * 4, color="0.9")
        ax.loglog(true[is_ok], estimated[is_ok], ".", color="tab:blue", label="OK")
        ax.loglog(true[~is_ok], estimated[~is_ok], "x", color="crimson", label="warned")
        ax.set(title=name, xlim=ends, ylim=ends, xticks=[1e-4, 1e-2], yticks=[1e-4, 1e-2])
        ax.minorticks_off()
    axes.flat[0].legend(loc="upper left")
    canvas.supxlabel("true error, over the variation")
    canvas.supylabel("estimated error")
    save_figure(canvas, "estimates")


if __name__ == "__main__":
    main()
