"""Which coordinates each sensor's equation reads."""

import numpy as np
import scipy.sparse
from jaxtyping import Integer, Shaped

from jaxdeim.core.checks import as_indices
from jaxdeim.core.types import Array, Indices


def stencil(
    pattern: Shaped[Array, "n n"] | scipy.sparse.sparray | scipy.sparse.spmatrix, sensors: Indices
) -> Integer[np.ndarray, "d s"]:
    """The (d, s) table for an (n, n) sparsity pattern, dense or SciPy sparse.

    Row i lists the non-zero columns of `pattern[sensors[i]]` by their cyclic offset from the
    sensor, so a periodic line gives (left, itself, right) everywhere. Short rows end in repeats
    of the sensor.

    Args:
        pattern: non-zero where an equation reads a coordinate.
        sensors: flat indices.

    Returns:
        The table. `restrict` needs no pattern.

    Raises:
        ValueError: if the pattern is not square.

    Examples:
        >>> jd.rom.stencil(np.eye(5, k=-1) + np.eye(5, k=1), [2]).tolist()
        [[1, 3]]
    """
    shape = np.shape(pattern)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"pattern must be (n, n), like the Jacobian of the equations, but has shape {shape}."
        )
    n = shape[0]
    sensors = as_indices(sensors, "sensors", n)
    sparse = scipy.sparse.issparse(pattern)
    matrix = scipy.sparse.csr_array(pattern) if sparse else np.asarray(pattern)
    row, column = matrix[sensors].nonzero()
    table = np.tile(sensors[:, None], np.bincount(row, minlength=1).max() or 1)
    for i, sensor in enumerate(sensors):
        reads = column[row == i]
        table[i, : len(reads)] = reads[np.argsort((reads - sensor + n // 2) % n)]
    return table
