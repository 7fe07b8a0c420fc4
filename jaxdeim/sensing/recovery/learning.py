"""Learning the metric and the variogram of kriging, and testing them, by cross-validation."""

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
from jaxdeim.sensing.recovery.kriging import Neighbourhood, Variogram, krige
from jaxdeim.sensing.recovery.trend import LOCAL_INPUTS, detrend

STEPS = 96  # Adam takes this many steps,
BATCH = 24  # each of which estimates this many rows from the others.
_LEARNING_RATE = 0.2
_SUMMARY_WIDTH = 64  # Training sees the targets through this many columns.
_SAMPLED_OUTPUTS = 32  # The standard deviations are calibrated on this many outputs.
_COVERAGE = 0.93  # Two standard deviations cover this share of the errors in validation.
_KNOTS = 4  # The calibration is piecewise linear in the distance from the data.


class Examples(NamedTuple):
    """Training data, as learning sees it. Rows and columns of zeros may pad it."""

    inputs: jax.Array  # (m, d) centred, and then multiplied by `scales`
    scales: jax.Array  # (d,) zero for an input that is constant
    noise: jax.Array  # (d,) standard deviations, in the units of `inputs`
    variances: jax.Array  # (d,) of the noisy inputs along their principal axes, smallest first
    axes: jax.Array  # (d, d) those axes, as columns
    targets: jax.Array  # (m, s) from `summarize`
    samples: jax.Array  # (m, c) a few of the outputs themselves, from `sample_columns`
    slope: jax.Array | None  # (d, s) of the linear trend, if one was taken out of those two
    known: Array  # (m,) a mask of the rows that may serve as neighbours


class Hyperparameters(NamedTuple):
    """What Adam learns, in units in which equal steps matter about equally."""

    whitening: Array  # a logit: how far the metric goes toward equal variance along every axis
    gains: Array  # (d,) the logarithm of each input's weight in a squared distance
    mixing: Array  # (e, e) a general linear map among the leading principal axes, less the identity
    kernel: Array  # (10,) the fields of a `Variogram` end to end, before `variogram` scales some

    @staticmethod
    def initial(d: int, dtype: DTypeLike) -> "Hyperparameters":
        """Nearly whitened inputs, and a smooth variogram. Saved models use it to skip a sensor."""
        start = Variogram(
            sills=np.array([0, 0, -3]),
            sharpness=np.array([-0.7, 2]),
            locality=np.array(1),
            nuggets=np.array([-3.5, -2.5, 2.3]),
            noise_slope=np.array(0),
        )
        kernel = np.hstack(start).astype(dtype)
        mixing = np.zeros((min(d, LOCAL_INPUTS),) * 2, dtype)
        return Hyperparameters(np.ones((), dtype), np.zeros(d, dtype), mixing, kernel)

    def variogram(self) -> Variogram:
        kernel = self.kernel
        return Variogram(
            sills=kernel[:3],
            sharpness=2 * kernel[3:5],
            locality=kernel[5],
            nuggets=kernel[6:9] * np.array([3, 3, 1], kernel.dtype),
            noise_slope=kernel[9],
        )

    def metric(self, examples: Examples) -> jax.Array:
        """(d, e) from the standardised inputs to points with an RMS norm of about 1."""
        axes, e = examples.axes, len(self.mixing)
        stretch = examples.variances ** (-jax.nn.sigmoid(self.whitening) / 2)
        metric = jnp.exp(self.gains / 2)[:, None] * (axes * stretch[None])[:, -e:]
        if e == len(axes):  # Turning back makes the result independent of the axes' signs.
            metric = matmul(metric, axes.T)
        metric += matmul(metric, self.mixing) * (2 / e)
        metric = jnp.where(examples.scales[:, None] > 0, metric, 0)
        mean_square = matmul(examples.variances, matmul(axes.T, metric) ** 2).sum()
        return metric / jnp.sqrt(mean_square)


class Validation(NamedTuple):
    """How q rows were estimated from others."""

    rows: jax.Array  # (q, k) their neighbours
    weights: jax.Array  # (q, k)
    errors: Array  # (q,) norms, in the summary of the targets
    ratios: jax.Array  # (q, c) the samples' errors over their uncalibrated deviations, or NaN
    distances: jax.Array  # (q,) to the nearest neighbour, in the metric
    variances: jax.Array  # (q,) as in `Neighbourhood`; they depend on the inputs alone


class Settings(NamedTuple):
    """Everything that a regression learns."""

    metric: jax.Array  # (d, e) the distance between two inputs is |(x - y) @ metric|
    noise: jax.Array  # the variance of an input's noise in that metric
    variogram: Variogram
    knots: jax.Array  # logarithms of a query's distance from the nearest training input
    corrections: jax.Array  # logarithms of the factor on a standard deviation at each knot


def sample_columns(candidates: np.ndarray) -> np.ndarray:
    """A fixed number of the `candidates`, drawn at random, with repeats if there are too few."""
    return np.resize(np.random.default_rng(0).permutation(candidates), _SAMPLED_OUTPUTS)


def summarize(targets: jax.Array) -> jax.Array:
    """(m, s) that nearly keep the distances: the first columns, and a sketch of the rest."""
    (m, p), half = targets.shape, _SUMMARY_WIDTH // 2
    if p <= _SUMMARY_WIDTH:
        return resized(targets, m, _SUMMARY_WIDTH)
    sketch = matmul(targets[:, half:], random_rows(0, p - half, half, targets.dtype))
    return jnp.concatenate([targets[:, :half], sketch / half**0.5], axis=1)


@unoptimised_jit()
def standardize(
    inputs: jax.Array, noise: jax.Array, targets: jax.Array, samples: jax.Array, known: jax.Array
) -> Examples:
    """The examples, with their inputs centred and scaled by the statistics of the `known` rows."""
    weights = known.astype(inputs.dtype) / known.sum().astype(inputs.dtype)
    inputs = inputs - inputs[jnp.argmax(known)][None]  # A constant input becomes exactly zero.
    inputs -= matmul(weights, inputs)[None]
    largest = jnp.abs(jnp.where(known[:, None], inputs, 0)).max(0)
    deviations = largest * jnp.sqrt(matmul(weights, safe_divide(inputs, largest[None]) ** 2))

    # Stretching a direction gains nothing once its noise is a tenth of its range.
    scales = safe_divide(1, jnp.where(largest > 0, jnp.hypot(deviations, 20 * noise), 0))
    inputs, noise = inputs * scales[None], noise * scales
    covariance = matmul(inputs.T * weights[None], inputs) + jnp.diag((10 * noise) ** 2)
    variances, axes = jnp.linalg.eigh(covariance)
    variances = jnp.maximum(variances, 0) + 1e-6

    targets, slope = detrend(inputs, targets, noise, known)
    samples, _ = detrend(inputs, samples, noise, known)
    return Examples(inputs, scales, noise, variances, axes, targets, samples, slope, known)


def _in_metric(
    parameters: Hyperparameters, examples: Examples
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The metric, the inputs in it, and the mean variance of their noise."""
    metric = parameters.metric(examples)
    varying_inputs = jnp.maximum((examples.scales > 0).sum(), 1).astype(metric.dtype)
    noise = ((examples.noise[:, None] * metric) ** 2).sum() / varying_inputs
    return metric, matmul(examples.inputs, metric), noise


@quick_jit()
def learn(
    parameters: Hyperparameters,
    examples: Examples,
    groups: jax.Array,
    rows: Array,
    draws: Array,
    steps: Number,
) -> Hyperparameters:
    """Lower by Adam the error of rows that are estimated without their own groups.

    Args:
        parameters: where Adam starts.
        examples: the data.
        groups: (2, m, c) two labellings of the rows, which the steps use in turn. A row may be the
            neighbour of another only if they differ in all c labels.
        rows: (STEPS, BATCH) the rows that each step estimates.
        draws: (STEPS, BATCH, d) standard normal noise for their inputs.
        steps: how many of those steps to take.
    """
    optimizer = optax.chain(optax.clip_by_global_norm(3.0), optax.scale_by_adam(0.7, 0.95))
    schedule = optax.cosine_decay_schedule(_LEARNING_RATE, 1, 0.1)
    start, unflatten = jax.flatten_util.ravel_pytree(parameters)
    round_off = ulp(start) ** 1.5 * jnp.where(examples.known[:, None], examples.targets**2, 0).max()

    def loss(flat: jax.Array, step: jax.Array) -> jax.Array:
        parameters, batch, labels = unflatten(flat), rows[step], groups[step % 2]
        metric, points, noise = _in_metric(parameters, examples)
        queries = matmul(take(examples.inputs, batch) + examples.noise[None] * draws[step], metric)
        allowed = examples.known[None] & (take(labels, batch)[:, None] != labels[None]).all(2)
        neighborhoods = krige(
            parameters.variogram(), points, examples.targets, queries, noise, allowed
        )
        estimates = jax.vmap(Neighbourhood.estimate, (0, None))(neighborhoods, examples.targets)
        squared_errors = ((estimates - take(examples.targets, batch)) ** 2).sum(1)
        # The mean square would depend only on the few rows that extrapolate, so this is the mean.
        return jnp.log(jnp.sqrt(squared_errors + round_off).mean())

    def descend(step: jax.Array, carry: PyTree) -> PyTree:
        flat, state = carry
        gradient = jax.grad(loss)(flat, step)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        with jax.numpy_dtype_promotion("standard"):  # optax fails under strict promotion.
            direction, state = optimizer.update(gradient, state)
        return flat - jnp.asarray(schedule(step / steps), flat.dtype) * direction, state

    return unflatten(lax.fori_loop(0, steps, descend, (start, optimizer.init(start)))[0])


@jax.jit
def validate(
    parameters: Hyperparameters, examples: Examples, rows: Array, draws: Array, allowed: Array
) -> Validation:
    """Estimate q `rows` from noisy inputs, each from the rows that a (q, m) mask allows it."""
    metric, points, noise = _in_metric(parameters, examples)
    input_errors = examples.noise[None] * draws
    queries = matmul(take(examples.inputs, rows) + input_errors, metric)

    def test_one(near: Neighbourhood, row: Array, input_error: jax.Array) -> Validation:
        error = near.estimate(examples.targets) - take(examples.targets, row)
        if examples.slope is not None:
            error += matmul(input_error, examples.slope)
        sample_errors = near.estimate(examples.samples) - take(examples.samples, row)
        deviations = jnp.linalg.norm(near.errors(examples.samples), axis=0)
        ratios = jnp.where(deviations > 0, safe_divide(abs(sample_errors), deviations), jnp.nan)
        return Validation(
            near.rows, near.weights, jnp.linalg.norm(error), ratios, near.distance, near.variance
        )

    neighborhoods = krige(parameters.variogram(), points, examples.targets, queries, noise, allowed)
    return jax.vmap(test_one)(neighborhoods, rows, input_errors)


@unoptimised_jit()
def calibrated_settings(
    parameters: Hyperparameters, examples: Examples, ratios: Array, distances: Array
) -> Settings:
    """The settings, with standard deviations that cover the errors of a `Validation`.

    Its rows are put in bins of equal count by their distance from the data. Each bin gives a knot.
    """
    metric, _, noise = _in_metric(parameters, examples)
    order = jnp.argsort(distances)
    knots = jnp.log(take(distances, order)).reshape(_KNOTS, -1).mean(1)
    ranked = jnp.sort(take(ratios, order).reshape(_KNOTS, -1))  # NaN comes last.
    counts = jnp.isfinite(ranked).sum(1).astype(ranked.dtype)
    quantile_index = (_COVERAGE * counts).astype(jnp.int32)
    quantiles = jnp.nan_to_num(take(ranked, jnp.arange(_KNOTS), quantile_index), nan=2)
    corrections = jnp.log(quantiles / 2 + ulp(ranked))
    return Settings(
        examples.scales[:, None] * metric, noise, parameters.variogram(), knots, corrections
    )
