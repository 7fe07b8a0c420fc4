"""Step 2, compress: the POD of the training snapshots, in whose coordinates the rest works."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.blocks import bucket, padded
from jaxdeim.core.compiling import unoptimised_jit
from jaxdeim.core.sharding import take_columns, to_host
from jaxdeim.core.types import Array
from jaxdeim.factor import compression
from jaxdeim.linalg.products import matmul, safe_sqrt
from jaxdeim.sensing.fitting.features import Features
from jaxdeim.sensing.recovery.learning import sample_columns, summarize

WEAKEST_MODE = 1e-6  # Modes whose singular value is below this share of the first are dropped.


class Basis(NamedTuple):
    """The features are `mean + coordinates @ modes`, up to what the modes leave out."""

    coordinates: np.ndarray  # (m, p) of every snapshot
    modes: jax.Array  # (p, features) orthonormal rows
    mean: np.ndarray  # (features,) of the training snapshots
    variance: np.ndarray  # (features,) of all the snapshots about that mean
    lost: np.ndarray  # (features,) the part of the variance that the modes leave out
    complete: bool  # false if memory limited the number of modes
    weighting: np.ndarray | None  # (p, p) as in `weighted`; None if every feature has a weight
    # Training looks at a few numbers for each snapshot, so that its cost does not depend on p.
    summary: np.ndarray  # (m, 64) whose distances are those of the weighted coordinates
    sampled_features: np.ndarray  # (32,) the features on which `std` is calibrated
    samples: np.ndarray  # (m, 32) the values of those, less their means

    def modes_at(self, features: np.ndarray) -> np.ndarray:
        """(p, len(features)) columns of the modes, on the host."""
        return _columns(self.modes, features)

    def weighted(self, coordinates: np.ndarray) -> np.ndarray:
        """(q, p) POD coordinates, changed so that their norms leave out features of weight zero."""
        return coordinates if self.weighting is None else coordinates @ self.weighting

    def squared_norms(self, coordinates: np.ndarray) -> np.ndarray:
        """(q,) for (q, p) POD coordinates, over the features that have a weight."""
        return np.square(self.weighted(coordinates), dtype=float).sum(1)

    def mean_squares(self, coordinates: np.ndarray) -> np.ndarray:
        """(features,) the mean squares of some (q, p) POD coordinates, once they are decoded."""
        moments = (coordinates.T @ coordinates / len(coordinates)).astype(self.modes.dtype)
        return to_host(_diagonal(moments, self.modes))


def compress(features: Features, train: np.ndarray) -> Basis:
    """The POD modes of the `train` rows, followed by any directions that only other rows have."""
    m = features.shape[0]
    is_training = np.isin(np.arange(m), train)
    pod = compression.compress(
        features.blocks, features.shape, is_training, WEAKEST_MODE, features.most_modes
    )
    weighting = None
    if not features.is_weighted.all():
        weighting = to_host(_weighting(pod.modes, features.is_weighted))
    sampled_features = sample_columns(features.of(np.flatnonzero(features.screening.varies)))
    sampled_modes = _columns(pod.modes, sampled_features)
    summary, samples = _summary_and_samples(pod.coordinates, weighting, sampled_modes)
    return Basis(
        coordinates=to_host(pod.coordinates),
        modes=pod.modes,
        mean=pod.mean.astype(float),
        variance=pod.energies / m,
        lost=pod.lost / m,
        complete=pod.complete,
        weighting=weighting,
        summary=to_host(summary),
        sampled_features=sampled_features,
        samples=to_host(samples),
    )


def truncation_error(features: Features, basis: Basis) -> float:
    """The relative error of the snapshots' projection onto the modes."""
    counted = features.is_weighted
    return float(np.sqrt(basis.lost[counted].sum() / basis.variance[counted].sum()))


def _columns(modes: jax.Array, features: np.ndarray) -> np.ndarray:
    # The indices are padded, so that one compiled program serves most calls.
    indices = padded(features.astype(np.int32), bucket(len(features), 64))
    return to_host(take_columns(modes, indices))[:, : len(features)]


@unoptimised_jit()
def _summary_and_samples(
    coordinates: jax.Array, weighting: Array | None, sampled_modes: Array
) -> tuple[jax.Array, jax.Array]:
    weighted = coordinates if weighting is None else matmul(coordinates, weighting)
    return summarize(weighted), matmul(coordinates, sampled_modes)


@unoptimised_jit()
def _diagonal(moments: jax.Array, modes: jax.Array) -> jax.Array:
    """The diagonal of `modes.T @ moments @ modes`, without forming that product."""
    return (matmul(moments, modes) * modes).sum(0).clip(0)


@jax.jit
def _weighting(modes: jax.Array, is_weighted: jax.Array) -> jax.Array:
    """The square root of the Gram matrix of the modes' weighted features."""
    squares, axes = jnp.linalg.eigh(matmul(jnp.where(is_weighted[None], modes, 0), modes.T))
    return matmul(axes * safe_sqrt(squares)[None], axes.T)
