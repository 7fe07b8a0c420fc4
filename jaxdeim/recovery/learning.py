"""Learning a regression's settings, and testing them, by leaving snapshots out."""

from typing import NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxdeim.core.blocks import resized
from jaxdeim.core.compiling import quick_jit, unoptimised_jit
from jaxdeim.core.types import Array, Number
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import matmul, safe_divide, ulp
from jaxdeim.linalg.sketch import random_rows
from jaxdeim.recovery.kriging import Neighbourhood, Variogram, krige
from jaxdeim.recovery.trend import LOCAL_INPUTS, detrend

STEPS = 96
BATCH = 24
_RATE = 0.2
_SUMMARY = 64  # columns that stand for the targets
_SAMPLES = 32  # outputs on which the deviations are calibrated
_COVERAGE = 0.93  # of the errors in validation, by two standard deviations
_KNOTS = 4


class Examples(NamedTuple):
    """Training data, as learning sees it. Rows and columns of zeros may pad it."""

    inputs: jax.Array  # (m, d) centred and standardised
    scales: jax.Array  # (d,) what did that
    noise: jax.Array  # (d,) in those units
    variances: jax.Array  # (d,) of the noisy inputs, along their principal axes
    axes: jax.Array  # (d, d)
    targets: jax.Array  # (m, s) from `summarize`
    samples: jax.Array  # (m, c) some of the outputs themselves, from `sample_columns`
    slope: jax.Array | None  # (d, s) of a trend that was taken out of those two
    known: Array  # (m,) the rows that may be neighbours


class Hyperparameters(NamedTuple):
    """What is learnt, in units in which equal steps matter about equally."""

    whitening: Array  # a logit: how far the metric goes toward equal variance along every axis
    gains: Array  # (d,) logarithms
    mixing: Array  # (e, e) among the leading principal axes
    kernel: Array  # (10,) the fields of a `Variogram`

    @staticmethod
    def first(d: int, dtype: DTypeLike) -> "Hyperparameters":
        """Nearly whitened inputs, and a smooth variogram."""
        kernel = np.array([0, 0, -3, -0.7, 2, 1, -3.5, -2.5, 2.3, 0], dtype)
        mixing = np.zeros((min(d, LOCAL_INPUTS),) * 2, dtype)
        return Hyperparameters(np.ones((), dtype), np.zeros(d, dtype), mixing, kernel)

    def variogram(self) -> Variogram:
        k = self.kernel
        return Variogram(k[:3], 2 * k[3:5], k[5], k[6:9] * np.array([3, 3, 1], k.dtype), k[9])

    def metric(self, examples: Examples) -> jax.Array:
        """(d, e) from the standardised inputs to points with an RMS norm of about 1."""
        axes, e = examples.axes, len(self.mixing)
        stretch = examples.variances ** (-jax.nn.sigmoid(self.whitening) / 2)
        metric = jnp.exp(self.gains / 2)[:, None] * (axes * stretch[None])[:, -e:]
        metric = matmul(metric, axes.T) if e == len(axes) else metric
        metric += matmul(metric, self.mixing) * (2 / e)
        metric = jnp.where(examples.scales[:, None] > 0, metric, 0)
        return metric / jnp.sqrt(matmul(examples.variances, matmul(axes.T, metric) ** 2).sum())


class Validation(NamedTuple):
    """How some rows were estimated from others."""

    rows: jax.Array  # (q, k) the neighbours
    weights: jax.Array  # (q, k)
    errors: Array  # (q,) norms, in the summary of the targets
    ratios: jax.Array  # (q, samples) errors over their uncalibrated standard deviations, or NaN
    distances: jax.Array  # (q,) to the nearest neighbour, in the metric
    variances: jax.Array  # (q,) kriging's, before the targets scale them


class Settings(NamedTuple):
    """Everything that a regression learns."""

    metric: jax.Array  # (d, e) distances are |(x - y) @ metric|
    noise: jax.Array  # the variance of an input's noise there
    variogram: Variogram
    knots: jax.Array  # logarithms of the distance to the nearest training input
    corrections: jax.Array  # and of what multiplies a standard deviation there


def sample_columns(candidates: np.ndarray) -> np.ndarray:
    """A fixed number of some columns, drawn evenly."""
    return np.resize(np.random.default_rng(0).permutation(candidates), _SAMPLES)


def summarize(targets: jax.Array) -> jax.Array:
    """(m, s) with the distances of the targets: the first columns, and a sketch of the rest."""
    (m, p), half = targets.shape, _SUMMARY // 2
    if p <= _SUMMARY:
        return resized(targets, m, _SUMMARY)
    sketch = matmul(targets[:, half:], random_rows(0, p - half, half, targets.dtype))
    return jnp.concatenate([targets[:, :half], sketch / half**0.5], axis=1)


@unoptimised_jit()
def standardize(
    inputs: jax.Array, noise: jax.Array, targets: jax.Array, samples: jax.Array, known: jax.Array
) -> Examples:
    """The examples, with their inputs scaled by the spread of the `known` rows."""
    share = known.astype(inputs.dtype) / known.sum().astype(inputs.dtype)
    inputs = inputs - inputs[jnp.argmax(known)][None]  # so that a constant is exactly zero
    inputs -= matmul(share, inputs)[None]
    size = jnp.abs(jnp.where(known[:, None], inputs, 0)).max(0)
    spread = size * jnp.sqrt(matmul(share, safe_divide(inputs, size[None]) ** 2))
    # Stretching a direction gains nothing once its noise is a tenth of its range.
    scales = safe_divide(1, jnp.where(size > 0, jnp.hypot(spread, 20 * noise), 0))
    inputs, noise = inputs * scales[None], noise * scales
    covariance = matmul(inputs.T * share[None], inputs) + jnp.diag((10 * noise) ** 2)
    variances, axes = jnp.linalg.eigh(covariance)
    variances = jnp.maximum(variances, 0) + 1e-6
    (targets, slope), (samples, _) = (detrend(inputs, x, noise, known) for x in (targets, samples))
    return Examples(inputs, scales, noise, variances, axes, targets, samples, slope, known)


def _in_metric(
    parameters: Hyperparameters, examples: Examples
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The metric, the inputs in it, and the mean variance of their noise."""
    metric = parameters.metric(examples)
    count = jnp.maximum((examples.scales > 0).sum(), 1).astype(metric.dtype)
    noise = ((examples.noise[:, None] * metric) ** 2).sum() / count
    return metric, matmul(examples.inputs, metric), noise


@quick_jit()
def learn(
    parameters: Hyperparameters,
    examples: Examples,
    units: jax.Array,
    rows: Array,
    draws: Array,
    steps: Number,
) -> Hyperparameters:
    """Lower the error of (STEPS, BATCH) `rows`, each estimated without its whole unit, by Adam.

    The steps take turns between the two (m, c) labellings in `units`. A row may be the neighbour
    of another only if they differ in all c labels. `draws` is (STEPS, BATCH, d) standard normal
    noise. Only the first `steps` of them are taken.
    """
    optimizer = optax.chain(optax.clip_by_global_norm(3.0), optax.scale_by_adam(0.7, 0.95))
    schedule = optax.cosine_decay_schedule(_RATE, 1, 0.1)
    start, unflatten = jax.flatten_util.ravel_pytree(parameters)
    round_off = ulp(start) ** 1.5 * jnp.where(examples.known[:, None], examples.targets**2, 0).max()

    def loss(flat: jax.Array, step: jax.Array) -> jax.Array:
        parameters, batch, labels = unflatten(flat), rows[step], units[step % 2]
        metric, points, noise = _in_metric(parameters, examples)
        queries = matmul(take(examples.inputs, batch) + examples.noise[None] * draws[step], metric)
        allowed = examples.known[None] & (take(labels, batch)[:, None] != labels[None]).all(2)
        neighborhoods = krige(
            parameters.variogram(), points, examples.targets, queries, noise, allowed
        )
        estimates = jax.vmap(Neighbourhood.estimate, (0, None))(neighborhoods, examples.targets)
        squares = ((estimates - take(examples.targets, batch)) ** 2).sum(1)
        # The mean square would hang on the few rows that extrapolate.
        return jnp.log(jnp.sqrt(squares + round_off).mean())

    def descend(step: jax.Array, carry: PyTree) -> PyTree:
        gradient = jax.grad(loss)(carry[0], step)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        with jax.numpy_dtype_promotion("standard"):  # optax needs it
            direction, state = optimizer.update(gradient, carry[1])
        return carry[0] - jnp.asarray(schedule(step / steps), start.dtype) * direction, state

    return unflatten(lax.fori_loop(0, steps, descend, (start, optimizer.init(start)))[0])


@jax.jit
def validate(
    parameters: Hyperparameters, examples: Examples, rows: Array, draws: Array, allowed: Array
) -> Validation:
    """Estimate some noisy `rows`, each from the rows that a (q, m) mask allows it."""
    metric, points, noise = _in_metric(parameters, examples)
    queries = matmul(take(examples.inputs, rows) + examples.noise[None] * draws, metric)

    def test_one(near: Neighbourhood, row: Array, shift: jax.Array) -> Validation:
        error, sample_errors = (
            near.estimate(x) - take(x, row) for x in (examples.targets, examples.samples)
        )
        if examples.slope is not None:
            error += matmul(shift, examples.slope)
        deviations = jnp.linalg.norm(near.errors(examples.samples), axis=0)
        ratios = jnp.where(deviations > 0, safe_divide(abs(sample_errors), deviations), jnp.nan)
        return Validation(
            near.rows, near.weights, jnp.linalg.norm(error), ratios, near.distance, near.variance
        )

    neighborhoods = krige(parameters.variogram(), points, examples.targets, queries, noise, allowed)
    return jax.vmap(test_one)(neighborhoods, rows, examples.noise[None] * draws)


@unoptimised_jit()
def calibrated_settings(
    parameters: Hyperparameters, examples: Examples, ratios: Array, distances: Array
) -> Settings:
    """The settings, with deviations that cover the errors of a validation at like distances."""
    metric, _, noise = _in_metric(parameters, examples)
    order = jnp.argsort(distances)
    knots = jnp.log(take(distances, order)).reshape(_KNOTS, -1).mean(1)
    ranked = jnp.sort(take(ratios, order).reshape(_KNOTS, -1))
    counts = jnp.isfinite(ranked).sum(1).astype(ranked.dtype)
    quantile_index = (_COVERAGE * counts).astype(jnp.int32)
    quantiles = jnp.nan_to_num(take(ranked, jnp.arange(_KNOTS), quantile_index), nan=2)
    corrections = jnp.log(quantiles / 2 + ulp(ranked))
    return Settings(
        examples.scales[:, None] * metric, noise, parameters.variogram(), knots, corrections
    )
