"""The tests of `reduce`'s decoder and its solutions, on held-out snapshots and runs."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.batches import map_blocks_on_host
from jaxdeim.core.blocks import block_length, sizes
from jaxdeim.linalg.neighbors import nearest
from jaxdeim.linalg.sampling import evenly
from jaxdeim.rom.latent.charts import Chart
from jaxdeim.rom.latent.decoders import Decoder, Modes
from jaxdeim.rom.latent.defects import Defects
from jaxdeim.rom.latent.reduced import SLACK, ReducedModel, Region

_TRIED_RUNS = 5
_TRIED_TIMES = 32  # A run that is solved as a test is compared at this many times.
_PROBED = 64  # The field is evaluated at this many snapshots, and at as many early ones.
_CLOCK_SLACK = 0.25  # A latent is the time if its rate is this close to 1.


def decoder_error_and_region(
    chart: Chart, states: np.ndarray, rows: np.ndarray
) -> tuple[float, Region]:
    """The test decoder's error on some rows, and a region that just contains them."""

    def norms(block: np.ndarray) -> tuple[jax.Array, jax.Array]:
        return _norms(chart.test_decoder, chart.pod, chart.latents[block], states[block])

    length = block_length(4 * sizes().distances, states.shape[1], len(rows))
    errors, sizes_of_states = map_blocks_on_host(norms, rows, length)
    scaled = chart.latents / np.ptp(chart.latents, axis=0)[None]
    gap = np.sqrt(nearest(scaled[~chart.held], scaled[rows], 1)[1].max()) + SLACK
    misfit = 3 * errors.max() + 0.01 * jnp.sqrt((chart.pod.coordinates**2).sum(1).mean())
    region = Region(*(jnp.asarray(x, states.dtype) for x in (chart.latents, gap, misfit)))
    return float(np.linalg.norm(errors) / np.linalg.norm(sizes_of_states)), region


@jax.jit
def _norms(
    decoder: Decoder, pod: Modes, z: jax.Array, states: jax.Array
) -> tuple[jax.Array, jax.Array]:
    errors = decoder.states(pod, z) - states
    return jnp.linalg.norm(errors, axis=1), jnp.linalg.norm(states, axis=1)


def held_out_runs(
    chart: Chart, defects: Defects, has_times: bool, has_args: bool
) -> tuple[list[np.ndarray], list[str]]:
    """The rows of some runs to solve; or why there are none."""
    if chart.times is None or chart.runs is None:
        return [], ["No run was solved as a test. For that, pass `times`."]
    if not has_times:  # Under the right args the clock runs at 1, and the parameters stand still.
        is_clock = (chart.latents == chart.times[:, None]).all(0)
        speed = float(np.median(defects.rates[:, is_clock]))
        if not has_args and abs(speed - 1) > _CLOCK_SLACK:
            return [], [
                "No run was solved as a test: the latent that changes along a run advances at "
                f"{speed:.2g} under f, so it is not the time. Pass `times`."
            ]
        rate_errors = np.median(abs(defects.rates - is_clock[None]), 0)
        if has_args and (rate_errors > 0.05 * defects.deviations).any():
            return [], ["No run was solved as a test: with these args, f does not follow them all."]
    labels = np.unique(chart.runs[chart.held])
    return [_rows_of(chart, label) for label in labels[:: -(-len(labels) // _TRIED_RUNS)]], []


def _rows_of(chart: Chart, run: int) -> np.ndarray:
    assert chart.times is not None
    rows = np.flatnonzero(chart.runs == run)
    return rows[np.argsort(chart.times[rows])]


def set_aside_for_tuning(
    chart: Chart, runs: list[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The runs to report, and others on which to choose the number of sensors.

    Those are held-out runs too if there are several, and otherwise a training run.
    """
    assert chart.runs is not None
    if len(runs) > 1:
        return runs[::2], runs[1::2]
    others = np.setdiff1d(chart.runs, chart.runs[runs[0]])
    if others.size:
        return runs, [_rows_of(chart, others[len(others) // 2])]
    return runs, [runs[0][~chart.held[runs[0]]]]


def singularity_warnings(model: ReducedModel, chart: Chart) -> list[str]:
    """A warning if the field is not finite at some snapshots, such as the first of each run."""
    m = len(chart.latents)
    times = np.zeros(m, chart.latents.dtype) if chart.times is None else chart.times
    rows = np.union1d(np.arange(0, m, -(-m // _PROBED)), np.argsort(times)[:_PROBED])
    field = jax.jit(jax.vmap(lambda t, z: model.field.with_status(t, z, None)[0]))
    faulty = rows[~np.isfinite(field(times[rows], chart.latents[rows])).all(1)]
    if not faulty.size:
        return []
    return [
        f"The ROM's field is NaN at {len(faulty)} of the {len(rows)} snapshots tried, such as "
        f"snapshot {faulty[0]}: there the sensors do not see every latent, as when runs start "
        "from one state. `solve` fails at such states. Add sensors, or use `from_runs`."
    ]


def run_errors(
    model: ReducedModel, chart: Chart, states: np.ndarray, runs: list[np.ndarray]
) -> list[float]:
    """The relative error of the solution of each run; infinite if it fails."""
    assert chart.times is not None
    errors = []
    for rows in (evenly(run, _TRIED_TIMES) for run in runs):
        start = model._equations.layout.unflatten(jnp.asarray(states[rows[0]]))
        fields = jax.tree.leaves(model.with_status(start, chart.times[rows])[0])
        solution = np.hstack([np.reshape(x, (len(rows), -1)) for x in fields])
        error = np.linalg.norm(solution - states[rows]) / np.linalg.norm(states[rows])
        errors.append(float(np.nan_to_num(error, nan=np.inf)))
    return errors
