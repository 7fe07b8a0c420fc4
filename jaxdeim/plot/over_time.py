"""A coordinate over time, inside the band of its uncertainty."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxdeim.core.checks import as_count
from jaxdeim.plot.charts import axes_or_new
from jaxdeim.plot.fields import LITERAL
from jaxdeim.sensing.model.tracker import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def band(
    estimate: Estimate | tuple[ArrayLike, ArrayLike],
    coordinate: int,
    *,
    times: ArrayLike | None = None,
    label: str = "estimate",
    ax: "Axes | None" = None,
) -> "Axes":
    """One coordinate over time, with a band of two standard deviations on either side.

    Args:
        estimate: of one series, from `smooth` or `forecast`; or `reconstruct` with `std`.
        coordinate: a flat index. Of a complex one, the real part is drawn.
        times: by default, the steps from 0.
        label: for the legend.
        ax: where to draw. Pass the same to join a forecast to its past.

    Returns:
        The axes.

    Raises:
        ValueError: if the coordinate or the times do not fit the estimate.

    Examples:
        >>> jd.plot.band(tracker.smooth(waves[0][:, tracker.sensors]), 5).get_ylabel()
        'coordinate 5'
    """
    mean, std = (np.asarray(x).reshape(len(np.asarray(x)), -1) for x in estimate)
    j = as_count(coordinate, "coordinate", 0, mean.shape[1] - 1, "the size of a state")
    steps = np.arange(len(mean)) if times is None else np.asarray(times)
    if steps.shape != (len(mean),):
        raise ValueError(f"times has shape {steps.shape}, but the estimate has {len(mean)} states.")
    ax, middle, width = axes_or_new(ax), mean[:, j].real, 2 * std[:, j]
    (line,) = ax.plot(steps, middle, label=f"{label}, within 2 std")
    ax.fill_between(steps, middle - width, middle + width, color=line.get_color(), alpha=0.25, lw=0)
    ax.set(xlabel="step" if times is None else "time", ylabel=f"coordinate {j}")
    for text in ax.legend(loc="best").get_texts():
        text.set(**LITERAL)
    return ax
