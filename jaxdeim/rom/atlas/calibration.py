"""Estimating a model's args from noisy readings, by nonlinear least squares."""

from collections.abc import Callable
from dataclasses import dataclass

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.stats import chi2

from jaxdeim.core.status import warn
from jaxdeim.linalg.products import ulp

_UNLIKELY = 1e-4  # Noise alone draws the warning about a poor fit with this probability.


@dataclass(frozen=True)
class Calibration:
    """The result of `calibrate`.

    Attributes:
        args: the estimate, in the form of the first guess.
        args_std: the standard deviation of each float in it, and None for what was held fixed. It
            is infinite for one that the readings do not determine. It counts the noise and the
            model's training error, and grows with the misfit if that is above 1.
        misfit: the root mean square of the residuals, in units of the noise. Expect about 1.
    """

    args: PyTree
    args_std: PyTree
    misfit: float


def calibrate(
    predict: Callable[[PyTree, PyTree], jax.Array],
    model: PyTree,
    readings: ArrayLike,
    guess: PyTree,
    noise: ArrayLike,
    model_error: float,
) -> Calibration:
    """Fit `predict(model, args)` to the readings. `model_error` is relative to their size."""
    floats, fixed = equinox.partition(guess, lambda x: isinstance(x, float) or _is_real_array(x))
    start, unravel = ravel_pytree(jax.tree.map(jnp.asarray, floats))
    if not start.size:
        raise ValueError("args holds no float to estimate. Write a first guess as 1.0, not as 1.")
    readings, noise = _checked(readings, noise, jax.eval_shape(lambda: predict(model, guess)).shape)
    present = ~np.isnan(readings)
    noise = np.hypot(noise, model_error * np.sqrt(np.mean(abs(readings[present]) ** 2)))

    def weighted(values: np.ndarray) -> np.ndarray:
        """(..., T, d) -> (..., readings), in units of the noise."""
        scaled = (values / noise)[..., present]
        return np.concatenate([scaled.real, scaled.imag], -1) if np.iscomplexobj(scaled) else scaled

    def predicted(x: jax.Array, model: PyTree) -> jax.Array:
        return predict(model, equinox.combine(unravel(x), fixed))

    def residuals(x: np.ndarray) -> np.ndarray:
        return weighted(np.asarray(predicted(jnp.asarray(x, start.dtype), model)) - readings)

    slopes = jax.jit(jax.jacfwd(predicted))

    def jacobian(x: np.ndarray) -> np.ndarray:
        return weighted(np.moveaxis(slopes(jnp.asarray(x, start.dtype), model), -1, 0)).T

    # A step at which the model fails gives NaN, and the trust region then shrinks.
    fit = least_squares(residuals, np.asarray(start, float), jacobian, x_scale="jac", xtol=1e-7)
    if not fit.success:
        raise RuntimeError("The calibration has not converged. Start from a better guess.")

    degrees_of_freedom = max(len(fit.fun) - start.size, 1)
    misfit = float(np.sqrt(2 * fit.cost / degrees_of_freedom))
    if chi2.sf(2 * fit.cost, degrees_of_freedom) < _UNLIKELY:
        warn(
            f"The best fit misses the readings by {misfit:.3g} times their noise. Try another "
            "first guess, check `noise` and u0, and check that the runs cover these args."
        )
    deviations = max(misfit, 1) * _standard_deviations(fit.jac, ulp(start))
    if np.isinf(deviations).any():
        warn("The readings do not determine the args whose args_std is infinite. Add sensors.")
    estimate, std = (unravel(jnp.asarray(x, start.dtype)) for x in (fit.x, deviations))
    return Calibration(equinox.combine(estimate, fixed), std, misfit)


def _is_real_array(leaf: object) -> bool:
    return equinox.is_inexact_array(leaf) and not jnp.iscomplexobj(leaf)


def _checked(
    readings: ArrayLike, noise: ArrayLike, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    readings, noise = np.ma.filled(np.asanyarray(readings) * 1.0, np.nan), np.asarray(noise, float)
    if readings.shape != shape:
        raise ValueError(
            f"readings must have the shape {shape}, with a row for each time if there are times "
            f"and a column for each sensor, but has the shape {readings.shape}."
        )
    if np.isinf(readings).any() or np.isnan(readings).all():
        raise ValueError("readings must be finite, or NaN where missing, and not all missing.")
    if noise.shape not in ((), shape[1:], shape) or not (np.isfinite(noise) & (noise > 0)).all():
        raise ValueError("noise must be positive: one number, or one for each sensor or reading.")
    return readings, noise


def _standard_deviations(jacobian: np.ndarray, precision: float) -> np.ndarray:
    """The roots of the diagonal of the inverse of J'J, and infinity along the null space of J."""
    norms = np.linalg.norm(jacobian, axis=0)
    norms[norms == 0] = 1
    padding = np.zeros((len(norms), len(norms)))  # Every direction gets a singular value.
    _, values, directions = np.linalg.svd(np.vstack([jacobian / norms, padding]), False)
    determined = values > 100 * precision * values[0]
    deviations = np.linalg.norm(directions[determined] / values[determined, None], axis=0) / norms
    return np.where(np.linalg.norm(directions[~determined], axis=0) > 1e-3, np.inf, deviations)
