"""A regression that is being trained, and its cross-validation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.batches import map_blocks_on_host
from jaxdeim.core.blocks import padded, sizes
from jaxdeim.core.compiling import quick_jit
from jaxdeim.linalg.distances import squared_distances
from jaxdeim.linalg.indexing import take
from jaxdeim.sensing.recovery.learning import Examples, Hyperparameters, Validation, validate


class Learner(NamedTuple):
    """Kriging's hyperparameters with their data. Rows of zeros pad the data to a common length."""

    parameters: Hyperparameters
    examples: Examples
    sketches: jax.Array  # as in `Problem`; they give the distances between states

    def with_training_rows(self, rows: np.ndarray) -> "Learner":
        known = np.isin(np.arange(len(self.sketches)), rows)
        return self._replace(examples=self.examples._replace(known=known))

    def with_noise(self, deviation: float) -> "Learner":
        """The same, but tested on readings that all have this much noise."""
        scales = np.asarray(self.examples.scales)
        noise = (deviation * scales).astype(scales.dtype)
        return self._replace(examples=self.examples._replace(noise=noise))

    def draws(self, count: int) -> np.ndarray:
        """(count, d) standard normal noise for the readings. Every test gets the same."""
        shape = count, len(self.parameters.gains)
        return np.random.default_rng(0).normal(size=shape).astype(self.sketches.dtype)

    def leave_out(
        self,
        rows: np.ndarray,
        groups: np.ndarray,
        radii: np.ndarray | float = 0.0,
        draws: np.ndarray | None = None,
    ) -> tuple[Validation, np.ndarray]:
        """Estimate each of some rows from the training rows of the other groups.

        Args:
            rows: (q,) the rows to test.
            groups: (m,) a label for every row.
            radii: the states within this distance of a tested one are left out too.
            draws: the noise on the rows' readings, in standard deviations, if not the usual.

        Returns:
            The `Validation`, and (q,) each row's distance from the nearest state that was left.
        """
        count, dtype = len(rows), self.sketches.dtype
        draws = self.draws(count) if draws is None else draws
        draws = padded(draws.astype(dtype), count, len(self.parameters.gains))
        learner, groups = jax.device_put((self, padded(groups, len(self.sketches))))
        tests = rows, np.broadcast_to(radii, count).astype(dtype), draws
        one_block = functools.partial(_leave_out, learner, groups)
        return map_blocks_on_host(one_block, tests, sizes().queries)


@quick_jit()
def _leave_out(
    learner: Learner, groups: jax.Array, tests: tuple[jax.Array, jax.Array, jax.Array]
) -> tuple[Validation, jax.Array]:
    (parameters, examples, sketches), (rows, radii, draws) = learner, tests
    squares = squared_distances(take(sketches, rows), sketches)
    in_other_groups = examples.known[None] & (take(groups, rows)[:, None] != groups[None])
    beyond_radius = in_other_groups & (squares >= radii[:, None] ** 2)
    # A radius that would leave no neighbour at all is ignored.
    allowed = jnp.where(beyond_radius.any(1, keepdims=True), beyond_radius, in_other_groups)
    distances = jnp.sqrt(jnp.where(allowed, squares, jnp.inf).min(1))
    return validate(parameters, examples, rows, draws, allowed), distances
