"""Reduced coordinates for snapshots, and the decoder that leads back from them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.data.run_labels import runs_from_latents, runs_from_times
from jaxdeim.factor.compression import rank_for
from jaxdeim.rom.latent.decoders import Decoder, GivenDecoder, RegressedDecoder
from jaxdeim.sensing.fitting.split import stratified_sample
from jaxdeim.sensing.fitting.survey import Modes, modes_of, survey
from jaxdeim.sensing.recovery.regression import Regression, regress

_HELD_OUT = 0.2
_FEWEST_RUNS = 5  # It takes this many runs to find coordinates for them.
_TESTED = 512  # At most this many held-out snapshots are tested.
_NEGLIGIBLE = 0.01  # The modes that are dropped may add this share to the regression's error.


class Chart(NamedTuple):
    """Each snapshot's z, and the map from z to the state."""

    latents: np.ndarray  # (m, r)
    runs: np.ndarray | None  # (m,)
    times: np.ndarray | None  # (m,)
    held: np.ndarray  # (m,) bool
    pod: Modes
    decoder: Decoder
    test_decoder: Decoder  # which has not seen the `held` rows
    notes: tuple[str, ...] = ()

    def tested(self) -> np.ndarray:
        """Some of the held-out rows."""
        return _tested(self.held)


def chart_on_latents(
    states: np.ndarray,
    latents: np.ndarray,
    times: np.ndarray | None,
    decoder: Callable[[jax.Array], PyTree] | None,
    seed: int,
) -> Chart:
    """With the user's coordinates, and perhaps their decoder."""
    runs, times = runs_from_latents(latents) if times is None else (runs_from_times(times), times)
    held = _held_out(latents, runs, seed)
    pod = modes_of(states, np.flatnonzero(~held))
    if decoder is None:
        return Chart(latents, runs, times, held, *_regressed(latents, runs, held, pod, 0, seed))
    given = GivenDecoder(decoder, jax.ShapeDtypeStruct(latents.shape[1:], latents.dtype))
    return Chart(latents, runs, times, held, pod, given, given)


def find_chart(states: np.ndarray, times: np.ndarray | None, most: int | None, seed: int) -> Chart:
    """With at most `most` coordinates, which are found from the snapshots.

    Runs sweep out the manifold, so a run's place among the others and the time along it are
    coordinates. Without runs, the leading POD coordinates embed it (Whitney).
    """
    runs = None if times is None else runs_from_times(times)
    labels = runs if runs is not None and runs.any() else None
    pod, dim, found_runs = survey(states, labels, seed)
    runs = found_runs if runs is None else runs

    if runs is None or runs.max() + 1 < _FEWEST_RUNS:
        leading = min(2 * dim + 1, len(pod.modes), most or len(pod.modes))
        latents, groups = np.asarray(pod.coordinates[:, :leading]), None
        note = f"z is {leading} POD coordinates."
    else:
        leading, latents, groups = 0, _along_runs(pod, runs, times, dim), runs
        note = (
            f"z is {latents.shape[1] - 1} coordinates for the {runs.max() + 1} runs, and the "
            "position along each."
        )
    held = _held_out(latents, groups, seed)
    decoders = _regressed(latents, groups, held, pod, leading, seed)
    return Chart(latents, runs, times, held, *decoders, (note,))


def _along_runs(pod: Modes, runs: np.ndarray, times: np.ndarray | None, dim: int) -> np.ndarray:
    """(m, r) the principal components of each run's mean state, and then the time or the step."""
    steps = np.arange(len(runs)) - np.searchsorted(runs, runs)
    common = steps < np.bincount(runs).min()
    means = jax.ops.segment_sum(pod.coordinates[common], runs[common]) / (steps[common].max() + 1)
    left, values, _ = np.linalg.svd(means - means.mean(0, keepdims=True), full_matrices=False)
    count = int(np.clip(dim - 1, 1, np.sum(values > 1e-6 * values[0])))
    clock = steps if times is None else times
    return np.c_[(left * values)[runs, :count], clock].astype(pod.mean.dtype)


def _held_out(latents: np.ndarray, runs: np.ndarray | None, seed: int) -> np.ndarray:
    """A mask of some runs, or else snapshots. One at the edge would test extrapolation."""
    groups = runs if runs is not None and runs.max() >= 2 else np.arange(len(latents))
    firsts = latents[np.unique(groups, return_index=True)[1]]
    varying = firsts[:, np.ptp(firsts, axis=0) > 0]
    is_interior = ((varying > varying.min(0)) & (varying < varying.max(0))).all(1)
    eligible = np.flatnonzero(is_interior) if is_interior.any() else np.arange(len(firsts))
    count = max(round(_HELD_OUT * len(eligible)), 1)
    return np.isin(groups, stratified_sample(eligible, count, seed))


def _tested(held: np.ndarray) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(np.flatnonzero(held))[:_TESTED])


def _regressed(
    latents: np.ndarray,
    runs: np.ndarray | None,
    held: np.ndarray,
    pod: Modes,
    leading: int,
    seed: int,
) -> tuple[Modes, Decoder, Decoder]:
    """The modes that matter, a decoder on all the rows, and one without the `held` rows."""
    labels = runs[~held] if runs is not None and len(np.unique(runs[~held])) > 2 else None
    learnt = regress(latents[~held], pod.coordinates[~held], trajectories=labels, seed=seed)
    rows = _tested(held)
    squared_error = float(((learnt(latents[rows]) - pod.coordinates[rows]) ** 2).sum(1).mean())
    variances = np.asarray((pod.coordinates**2).mean(0))
    p = max(rank_for(variances, _NEGLIGIBLE**2 * squared_error), leading, 1)
    pod = Modes(pod.mean, pod.modes[:p], pod.coordinates[:, :p])

    def decoder_on(rows: np.ndarray | slice) -> Decoder:
        regression = Regression(jnp.asarray(latents[rows]), pod.coordinates[rows], learnt.settings)
        return RegressedDecoder(regression, leading)

    return pod, decoder_on(slice(None)), decoder_on(~held)
