"""`regress`: a smooth map, learnt from examples, with its uncertainty."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree, Real

from jaxdeim.core import checks
from jaxdeim.core.batches import in_fixed_batches
from jaxdeim.core.blocks import block_length, map_blocks, sizes
from jaxdeim.core.compiling import quick_jit
from jaxdeim.core.offsets import level_and_spread, resolution_status
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import enforce, worst_of
from jaxdeim.core.types import Array, Labels, Number, PerCoordinate
from jaxdeim.linalg.neighbors import originals
from jaxdeim.linalg.products import matmul, safe_sqrt, ulp
from jaxdeim.sensing.recovery import learning
from jaxdeim.sensing.recovery.kriging import Neighbourhood, krige, neighbor_count
from jaxdeim.sensing.recovery.learning import BATCH, STEPS, Hyperparameters, Settings
from jaxdeim.sensing.recovery.missing import substitution
from jaxdeim.sensing.recovery.trend import detrend

_CALIBRATED_ROWS = 512
_GRID_INPUTS = 16  # Only so many leading inputs are examined for parameters on a grid.
_GRID_LINES = 4  # A parameter must take this many values before one of them can be left out.


class Shrinkage(NamedTuple):
    """A linear estimate, and the weight that it gets beside kriging's."""

    slope: jax.Array  # (d, p)
    intercept: jax.Array  # (p,)
    knots: jax.Array  # (2,) logarithms of the kriging variance, between which the weight rises
    weight: jax.Array  # to which it rises from 0; this is 1, except in some saved models


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """The result of `regress`. It is a pytree of floats, so `jit` and `grad` can take it.

    Attributes:
        inputs: (m, d) the training inputs.
        targets: (m, p) the training targets, less any trend.
        settings: what was learnt. `regress` takes it, to fit other data in the same way.
        slope: (d, p) of a linear trend, if there are over 64 inputs.
        shrinkage: toward ridge regression, far from the training inputs. Only `fit` sets it.
    """

    inputs: jax.Array
    targets: jax.Array
    settings: Settings
    slope: jax.Array | None = None
    shrinkage: Shrinkage | None = None

    def __call__(self, inputs: Real[Array, "*batch d"]) -> Float[jax.Array, "*batch p"]:
        """(..., d) -> (..., p). An input that is not finite is an error; under `jit`, NaN."""
        return self._checked(_estimates, inputs)

    def std(self, inputs: Real[Array, "*batch d"]) -> Float[jax.Array, "*batch p"]:
        """(..., d) -> (..., p) standard deviations of the error of the estimate."""
        return self._checked(_deviations, inputs)

    def __repr__(self) -> str:
        return f"Regression(inputs={self.inputs.shape}, targets={self.targets.shape})"

    @any_placement()
    def _checked(self, function: Callable[..., jax.Array], inputs: Array) -> jax.Array:
        inputs, d = checks.as_host_floats(inputs, "inputs"), self.inputs.shape[1]
        _require_real(inputs, "inputs")
        if inputs.shape[-1:] != (d,):
            raise ValueError(
                f"inputs has shape {inputs.shape}, but its last axis must have length {d}, as in "
                "training."
            )
        if isinstance(inputs, np.ndarray) and not np.isfinite(inputs).all():
            raise ValueError("inputs holds NaN or infinity. Remove or fill those entries.")
        of_rows, rows = functools.partial(function, self), inputs.reshape(-1, d)
        return in_fixed_batches(of_rows, rows, inputs.shape[:-1], self, self.targets.shape[1])


@any_placement()
def regress(
    inputs: Real[Array, "m d"],
    targets: Real[Array, "m p"],
    *,
    noise: PerCoordinate | None = None,
    trajectories: Labels | None = None,
    settings: Settings | None = None,
    seed: int = 0,
) -> Regression:
    """Learn a continuous map from (m, d) inputs to (m, p) targets, by local kriging.

    A query is estimated from its 64 to 128 nearest inputs, among all. A metric on the inputs and
    the variogram are learnt by Adam, on the errors of examples that are left out.

    Args:
        inputs, targets: real. They are taken as exact.
        noise: the standard deviation of future inputs, one for all or one for each of the d.
        trajectories: (m,) labels. Whole trajectories are then left out, so that the map and its
            `std` suit new ones. So are those that share the value of a parameter, as on a grid.
        settings: those of an earlier regression. Nothing is learnt then.
        seed: for the examples that are left out.

    The result is differentiable in its input, and in `inputs` and `targets` at fixed settings.
    Its slope changes by about the size of its error where the farthest neighbour changes.
    Under `jit`, training data that is not finite gives NaN.

    Returns:
        A `Regression`: call it for estimates, and its `std` for their errors.

    Raises:
        ValueError: if an argument has the wrong shape or a value that is not finite.

    Examples:
        >>> g = jd.regress(centres, snapshots)
        >>> np.allclose(g(centres[40]), snapshots[40], atol=1e-3)
        True
    """
    inputs, targets = _real(inputs, "inputs", "m, d"), _real(targets, "targets", "m, p")
    (m, d), dtype = inputs.shape, np.result_type(inputs.dtype, targets.dtype)
    if len(targets) != m or m < 4:
        raise ValueError(
            f"inputs has {m} rows and targets has {len(targets)}. Give both a row for each "
            "example, and at least 4."
        )
    finite = checks.check_finite(inputs, "inputs") & checks.check_finite(targets, "targets")
    enforce(worst_of(*(resolution_status(level_and_spread(x)) for x in (inputs, targets))))
    inputs, targets = inputs.astype(dtype), jnp.where(finite, targets.astype(dtype), jnp.nan)
    if not isinstance(noise, jax.core.Tracer):
        noise = checks.per_coordinate(0 if noise is None else noise, "noise", (d,))
    noise = jnp.broadcast_to(jnp.asarray(noise, dtype), d)
    if settings is None:
        runs = None if trajectories is None else checks.as_runs(trajectories, m)
        if runs is not None and not runs.any():
            raise ValueError("trajectories names only one trajectory. Leave it out.")
        rng = np.random.default_rng(checks.as_count(seed, "seed", 0))
        rows = np.resize(rng.permutation(m), (STEPS, BATCH)).astype(np.int32)
        draws = rng.normal(size=(STEPS, BATCH, d)).astype(dtype)
        settings = _learn(*jax.lax.stop_gradient((inputs, targets, noise)), runs, rows, draws)
    elif not isinstance(settings, Settings) or len(settings.metric) != d:
        raise ValueError(f"settings must be those of a regression on {d} inputs.")
    targets, slope = detrend(inputs, targets, noise, np.ones(m, bool))
    return Regression(inputs, targets, settings, slope)


def _real(value: Array, name: str, axes: str) -> jax.Array:
    value = checks.as_floats(value, name, axes)
    _require_real(value, name)
    return value


def _require_real(value: Array, name: str) -> None:
    if jnp.iscomplexobj(value):
        raise ValueError(f"{name} is complex. Put its real and imaginary parts side by side.")


@quick_jit()
def _learn(
    inputs: jax.Array,
    targets: jax.Array,
    noise: jax.Array,
    runs: Array | None,
    rows: Array,
    draws: Array,
) -> Settings:
    """Standardise, learn and calibrate in one program, so that `regress` can be traced."""
    groups, known = _groups(inputs, runs), jnp.ones(len(inputs), bool)
    targets = targets - targets[:1]
    targets /= jnp.maximum(abs(targets).max(), 1e-30)
    samples = targets[:, learning.sample_columns(np.arange(targets.shape[1]))]
    examples = learning.standardize(inputs, noise, learning.summarize(targets), samples, known)
    initial = Hyperparameters.initial(inputs.shape[1], inputs.dtype)
    parameters = learning.learn(initial, examples, jnp.stack([groups, groups]), rows, draws, STEPS)

    def validate(block: PyTree) -> learning.Validation:
        tested, their_draws = block
        allowed = (groups[tested][:, None] != groups[None]).all(2)
        return learning.validate(parameters, examples, tested, their_draws, allowed)

    tests = rows.ravel()[:_CALIBRATED_ROWS], draws.reshape(-1, inputs.shape[1])[:_CALIBRATED_ROWS]
    found = map_blocks(validate, tests, sizes().queries)
    return learning.calibrated_settings(parameters, examples, found.ratios, found.distances)


def _groups(inputs: jax.Array, runs: Array | None) -> jax.Array:
    """(m, c) labels: each row's run, and the grid lines of the parameters on which it lies.

    A run that is left out must take its grid lines with it. Otherwise learning would favour a
    metric that interpolates along those lines, and fails between them.
    """
    if runs is None:
        return originals(inputs)[:, None]
    parameters, runs = inputs[:, :_GRID_INPUTS], jnp.asarray(runs, jnp.int32)
    # A grid line is named by the first row that has its value.
    lines = jax.vmap(originals, 1, 1)(parameters[..., None])
    is_constant_in_runs = (lines == jnp.zeros_like(lines).at[runs].max(lines)[runs]).all(0)
    line_counts = (lines == jnp.arange(len(lines), dtype=lines.dtype)[:, None]).sum(0)
    is_parameter = is_constant_in_runs & (line_counts >= _GRID_LINES)
    return jnp.column_stack([runs, jnp.where(is_parameter[None], lines, runs[:, None])])


def _map_neighbourhoods(
    function: Callable[[Regression, Neighbourhood, jax.Array], jax.Array],
    regression: Regression,
    queries: jax.Array,
    width: int,
    skip: bool,
    for_variance: bool = False,
) -> jax.Array:
    """`function(regression, neighbourhood, query)` for each of (q, d) queries, a block at a time.

    `width` is the length of the rows that the function forms for each neighbour. A query that is
    not finite gives NaN, unless its NaN entries are to be skipped.
    """
    dtype = np.result_type(regression.inputs.dtype, queries.dtype)
    regression = jax.tree.map(lambda x: x.astype(dtype), regression)
    settings, metric = regression.settings, regression.settings.metric
    centre = jax.lax.stop_gradient(regression.inputs.mean(0, keepdims=True))
    inputs, targets = regression.inputs - centre, regression.targets
    points, present = matmul(inputs, metric), jnp.isfinite(queries)
    covariance = matmul(inputs.T, inputs) if skip else None

    def evaluate(
        settings: Settings, points: jax.Array, queries: jax.Array, nugget_share: Number = 0
    ) -> jax.Array:
        in_metric = matmul(queries, metric)
        found = krige(settings.variogram, points, targets, in_metric, settings.noise, True)
        found = found._replace(variance=found.variance + nugget_share * found.nugget_variance)
        with_settings = replace(regression, settings=settings)
        return jax.vmap(function, (None, 0, 0))(with_settings, found, queries + centre)

    def with_missing_inputs(query: jax.Array, present: jax.Array) -> jax.Array:
        # In the query and the training inputs alike, a linear estimate replaces what is missing.
        assert covariance is not None
        filling, missing_share = substitution(covariance, present), 1 - present.mean(dtype=dtype)
        reduced_metric = matmul(filling, metric)
        reduced_points, query = matmul(inputs, reduced_metric), matmul(query[None], filling)

        # The learnt variogram says how well all the inputs determine the target. The fewer are
        # left, the further the settings move toward those from which learning starts.
        noise = settings.noise * (reduced_metric**2).sum() / (metric**2).sum()
        learnt = settings._replace(noise=noise)
        initial_variogram = Hyperparameters.initial(1, dtype).variogram()
        initial = learnt._replace(variogram=initial_variogram, corrections=0)

        def moved_by(share: jax.Array) -> jax.Array:
            between = jax.tree.map(lambda x, y: x + share * (y - x), learnt, initial)
            return evaluate(between, reduced_points, query, share)[0]

        share = jnp.clip(2 * missing_share - 0.5, 0, 1)
        if not for_variance:
            return moved_by(share)
        # Neither variogram was calibrated for these inputs, so their variances are added.
        of_moved, of_initial = jax.vmap(moved_by)(jnp.stack([share, jnp.ones_like(share)]))
        return of_moved + jnp.where(missing_share > 0, of_initial, 0)

    def one_block(block: tuple[jax.Array, jax.Array]) -> jax.Array:
        queries, present = block
        with_all_inputs = functools.partial(evaluate, settings, points, queries)
        if not skip:
            return with_all_inputs()
        return jax.lax.cond(
            present.all(), with_all_inputs, lambda: jax.vmap(with_missing_inputs)(queries, present)
        )

    per_query = (points.size if skip else len(points)) + neighbor_count(metric.shape[1]) * width
    length = block_length(sizes().distances, per_query, sizes().queries)
    centred = jnp.where(present, queries.astype(dtype) - centre, 0)
    results = map_blocks(one_block, (centred, present), length)
    is_valid = (~jnp.isinf(queries) if skip else present).all(1, keepdims=True)
    return jnp.where(is_valid, results, jnp.nan).astype(queries.dtype)


def estimates(regression: Regression, queries: jax.Array, skip: bool = False) -> jax.Array:
    """(q, p) estimates for (q, d) queries. With `skip`, an input that is NaN is missing."""

    def estimate(regression: Regression, near: Neighbourhood, query: jax.Array) -> jax.Array:
        return jnp.add(*_kriged_and_shift(regression, near, query))

    return _map_neighbourhoods(estimate, regression, queries, regression.targets.shape[1], skip)


def _kriged_and_shift(
    regression: Regression, near: Neighbourhood, query: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Kriging's (p,) estimate, and how far shrinkage moves it."""
    kriged, shrinkage = near.estimate(regression.targets), regression.shrinkage
    if regression.slope is not None:
        kriged += matmul(query, regression.slope)
    if shrinkage is None:
        return kriged, jnp.zeros_like(kriged)
    ridge = matmul(query, shrinkage.slope) + shrinkage.intercept
    weight = shrinkage.weight * ramp(jnp.log(near.variance), shrinkage.knots)
    return kriged, weight * (ridge - kriged)


def ramp(x: Array, knots: Array) -> Array:
    """0 up to the first of two knots, 1 from the second on, and linear between them."""
    return ((x - knots[0]) / (knots[1] - knots[0])).clip(0, 1)


def variances(
    regression: Regression, queries: jax.Array, modes: jax.Array | None, skip: bool = False
) -> jax.Array:
    """(q, p) of the estimates or, with (p, n) `modes`, (q, n) of their products with those."""

    def variance(regression: Regression, near: Neighbourhood, query: jax.Array) -> jax.Array:
        errors, settings = near.errors(regression.targets), regression.settings
        errors *= jnp.exp(jnp.interp(jnp.log(near.distance), settings.knots, settings.corrections))
        # The estimate is itself rounded, and the shift toward ridge regression may be a mistake.
        rounding = 4 * ulp(errors) * near.estimate(regression.targets)
        errors = jnp.vstack([errors, rounding, _kriged_and_shift(regression, near, query)[1]])
        if modes is not None:
            errors = matmul(errors.astype(modes.dtype), modes)
        return (errors**2).sum(0)

    width = (regression.targets if modes is None else modes).shape[1]
    return _map_neighbourhoods(variance, regression, queries, width, skip, for_variance=True)


_estimates = jax.jit(estimates)


@jax.jit
def _deviations(regression: Regression, queries: jax.Array) -> jax.Array:
    squares = variances(regression, queries, None)
    return jnp.where(jnp.isnan(squares), jnp.nan, safe_sqrt(squares))
