"""An ensemble Kalman filter with Sakov and Oke's deterministic update, and an RTS smoother.

A member of the ensemble has k POD coordinates, followed by any unknown parameters of the dynamics.
An observation has the e readings, followed by a regression's estimate of the k coordinates. That
estimate counts for little, but it brings the ensemble back when it has lost the state.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.types import Array
from jaxdeim.linalg import triangular
from jaxdeim.linalg.products import matmul, safe_divide, ulp
from jaxdeim.linalg.sketch import random_rows

MEMBERS = 64
_SURPRISE = 1.5  # A squared innovation this many times its expectation widens the ensemble,
_WIDEST = 9  # by at most this factor in its variance.
# The ensemble is lost if it is this many mean squared errors from the window's estimate.
_ASTRAY = 8
_SMOOTHER_RIDGE = 0.05  # The smoother adds this share of the mean variance to the diagonal.
# The count of steps starts anew here, beyond which single precision is inexact.
_LAST_COUNT = 2**24 - 1


class Dynamics(Protocol):
    """A pytree that maps (members, s) and the count of steps so far to the next members."""

    @property
    def parameter_count(self) -> int:
        """How many unknown parameters follow the POD coordinates in a member."""

    def __call__(self, members: jax.Array, count: jax.Array, /) -> jax.Array: ...


class Filter(NamedTuple):
    """The model that the filter assumes. s is the length of a member."""

    dynamics: Any  # `Dynamics`, or None until the user's own are given to a saved filter
    prior: Array  # (members, s) the ensemble before any reading
    bounds: Array  # (2, s) within which the dynamics can be trusted
    process_noise: Array  # (s, s) a root of the covariance of the dynamics' error in one step
    inflation: Array  # of the ensemble's spread, before each update
    centre: Array  # (e,) the readings of the mean state
    whitening: Array  # (e + k, e + k) makes the errors of an observation independent, of variance 1
    estimate_variance: Array  # the mean squared norm of the error of the regression's estimate
    operator: Array  # (s, e + k) from a member to its centred observation
    std_factors: Array  # (3,) calibrate the spread when filtering, smoothing and forecasting
    residual_variance: Array  # (n,) of each feature, outside the k modes

    @property
    def rank(self) -> int:
        """k, the number of POD coordinates."""
        return self.operator.shape[1] - self.readings

    @property
    def readings(self) -> int:
        return len(self.centre)


class Belief(NamedTuple):
    """What the filter carries from one reading to the next."""

    ensemble: Array  # (members, s)
    elapsed: Array  # the count of steps since a run began; the dynamics may depend on the time
    started: Array  # 0 before the first reading, and then 1


class Moments(NamedTuple):
    """The state given the readings so far, and what the smoother needs to revise the one before."""

    mean: Array  # (s,)
    covariance: Array  # (s, s)
    predicted_mean: Array  # (s,) before the update
    predicted_covariance: Array  # (s, s)
    cross_covariance: Array  # (s, s) of the prediction with the state before


def first_belief(model: Filter, count: int = 0) -> Belief:
    """Before the first reading, which comes `count` steps into a run."""
    return Belief(model.prior, *np.array([count, 0], model.prior.dtype))


def assimilate(
    model: Filter, belief: Belief, inputs: tuple[jax.Array, jax.Array]
) -> tuple[Belief, tuple[Moments, Belief]]:
    """Predict one step, and update with an (e + k,) observation and how complete its entries are.

    That is 1 or 0 for a reading, and for the regression's estimate the share of its inputs.
    """
    (observation, present), e = inputs, model.readings
    advanced, noise = _predict(model, belief)
    predicted_mean, deviations = _centred(jnp.where(belief.started > 0, advanced, model.prior))
    miss = observation - matmul(predicted_mean, model.operator).at[:e].add(model.centre)

    # A wrong trajectory can fit the readings for a long time. Only the estimate then shows it, by
    # lying much farther from the ensemble than it ever errs, and it counts for that much more.
    variance = (deviations[:, : model.rank] ** 2).sum() / MEMBERS
    distance = jnp.where(present[-1] == 1, (miss[e:] ** 2).sum(), 0)
    astray = jnp.clip(distance / (_ASTRAY * model.estimate_variance + variance), 1, _WIDEST)
    weights = _weights(model, present).at[e:].multiply(astray)

    def whitened(rows: jax.Array) -> jax.Array:
        return matmul(jnp.where(present[None] > 0, rows, 0), model.whitening) * weights[None]

    # Readings that miss the prediction by more than they should show that the ensemble is too
    # narrow, so it is inflated. With no reading, nothing would hold the inflation back.
    innovation = whitened(miss[None])[0]
    spread = whitened(matmul(deviations + noise, model.operator))[:, :e]
    usual = (spread**2).sum() / MEMBERS + present[:e].sum()
    surprise = jnp.clip(
        safe_divide((innovation[:e] ** 2).sum(), _SURPRISE * usual), astray, _WIDEST
    )
    deviations *= jnp.where(present[:e].any(), model.inflation * jnp.sqrt(surprise), 1)

    cross = _covariance(deviations, _centred(belief.ensemble)[1])
    predicted = _covariance(deviations, deviations)
    predicted += matmul(model.process_noise.T, model.process_noise)
    # The smoother inverts this, and a small ensemble underestimates its weakest directions.
    ridge = _SMOOTHER_RIDGE * predicted.diagonal()[: model.rank].mean()
    predicted += ridge * np.eye(len(predicted), dtype=predicted.dtype)
    deviations += noise

    # The gain is solved for among the members, so its cost does not depend on the readings' number.
    seen = whitened(matmul(deviations, model.operator))
    gram = matmul(seen, seen.T)
    gram += (MEMBERS - 1 + ulp(gram) * jnp.trace(gram)) * np.eye(MEMBERS, dtype=gram.dtype)
    gain = matmul(seen.T, triangular.solve(gram, triangular.cholesky(gram), deviations))
    mean = predicted_mean + matmul(innovation, gain)
    deviations -= matmul(seen, gain) / 2

    elapsed = (belief.elapsed + belief.started) % _LAST_COUNT
    after = Belief(mean[None] + deviations, elapsed, jnp.ones_like(belief.started))
    moments = Moments(mean, _covariance(deviations, deviations), predicted_mean, predicted, cross)
    return after, (moments, after)


def _weights(model: Filter, present: jax.Array) -> jax.Array:
    """As an estimate loses inputs, its error grows toward the spread of the states themselves."""
    states = matmul(matmul(_centred(model.prior)[1], model.operator), model.whitening)
    signal = (states[:, model.readings :] ** 2).mean()
    return jnp.where(present > 0, jax.lax.rsqrt(1 + (1 - present) ** 2 * signal), 0)


def _predict(model: Filter, belief: Belief) -> tuple[jax.Array, jax.Array]:
    """The members one step on, and a draw of the dynamics' error for each."""
    members = jnp.clip(belief.ensemble, model.bounds[:1], model.bounds[1:])
    advanced = model.dynamics(members, belief.elapsed).astype(members.dtype)
    # A member for which the dynamics fail starts anew, which widens the ensemble as it should.
    advanced = jnp.where(jnp.isfinite(advanced).all(1, keepdims=True), advanced, model.prior)
    advanced = jnp.clip(advanced, model.bounds[:1], model.bounds[1:])
    # The draws depend on the count alone, so the same readings give the same answer every time.
    first = MEMBERS * belief.elapsed.astype(jnp.uint32)
    draws = _centred(random_rows(first, MEMBERS, members.shape[1], members.dtype))[1]
    return advanced, matmul(draws, model.process_noise)


def revise(
    _: None, later: tuple[jax.Array, jax.Array], inputs: tuple[Moments, Moments]
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """One step back of Rauch, Tung and Striebel's smoother.

    `later` is the smoothed mean and covariance of the next state, and `inputs` has the filter's
    moments for this state and the next.
    """
    now, following = inputs
    predicted, cross = (
        jnp.asarray(following.predicted_covariance),
        jnp.asarray(following.cross_covariance),
    )
    jitter = 16 * ulp(predicted) * jnp.trace(predicted)
    predicted += jitter * np.eye(len(predicted), dtype=predicted.dtype)
    gain = triangular.solve(predicted, triangular.cholesky(predicted), cross)
    mean = matmul(later[0] - following.predicted_mean, gain) + now.mean
    covariance = matmul(matmul(gain.T, later[1] - predicted), gain) + now.covariance
    return (mean, covariance), (mean, covariance)


def _centred(members: Array) -> tuple[jax.Array, jax.Array]:
    mean = jnp.mean(members, 0)
    return mean, jnp.subtract(members, mean[None])


def _covariance(first: jax.Array, second: jax.Array) -> jax.Array:
    return matmul(first.T, second) / (MEMBERS - 1)
