"""The outcome of a computation, in a form that survives `jit`."""

import enum
import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from jaxdeim.core.types import Number


class Status(enum.IntEnum):
    """What a result's `status` array holds. `Status(int(result.status)).message` explains it."""

    OK = 0
    SHORT_OF_RANK = 1
    NOT_FINITE = 2
    BAD_GAMMA = 3
    BAD_EPS = 4
    NOTHING_TO_SELECT = 5
    NOT_CONVERGED = 6
    NO_VALID_PATCH = 7
    BAD_METRIC = 8
    SINGULAR_PATCH = 9
    STEP_NOT_CONVERGED = 10
    NO_VARIATION = 11
    BAD_INDEX = 12
    BAD_GRID = 13
    BEYOND_RANK = 14
    OUTSIDE_TRAINING = 15
    BLOWN_UP = 16
    TOO_MANY_STEPS = 17
    BAD_TIMES = 18
    UNRESOLVED = 19
    NOT_EMBEDDED = 20
    TRUNCATED = 21
    NOISY = 22
    BAD_NEIGHBORS = 23
    SPLIT_CLUSTER = 24
    NO_ROOT = 25
    COARSE_CLOCK = 26
    POOR_START = 27
    INACCURATE = 28

    @property
    def message(self) -> str:
        """The cause, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "Success.",
    Status.SHORT_OF_RANK: (
        "Some patches ended short of their rank (see `.short`): no residual was left above eps. "
        "Lower eps, or orthonormalise those patches and zero their dependent rows."
    ),
    Status.NOT_FINITE: (
        "The input holds NaN or infinity, or values too large to square in this precision. "
        "Remove or rescale them."
    ),
    Status.BAD_GAMMA: "gamma must be positive and finite. Leave it out to get 1/K.",
    Status.BAD_EPS: "eps must be finite and not negative. Leave it out to scale it with the data.",
    Status.NOTHING_TO_SELECT: (
        "Nothing to select: no squared column norm exceeds eps. Lower eps or leave it out, and "
        "check that the patches are not all zero."
    ),
    Status.NOT_CONVERGED: (
        "The eigensolver has not converged. Raise max_iterations or n_neighbors, thin the "
        "snapshots, or use local_fit, which needs no eigenfunctions."
    ),
    Status.NO_VALID_PATCH: (
        "Every patch is rank-deficient: the data spans fewer than dim directions at each point. "
        "Lower dim, remove duplicate snapshots, or use more neighbours. New points must lie near "
        "the snapshots."
    ),
    Status.BAD_METRIC: (
        "weights must be finite, not negative and not all zero. An estimator's alpha must be "
        "positive and finite."
    ),
    Status.SINGULAR_PATCH: (
        "The state is on a singular patch: the sensors do not see every tangent direction there. "
        "Add sensors, or select them from patches that cover this state."
    ),
    Status.STEP_NOT_CONVERGED: (
        "The implicit step has not converged. Shorten dt or raise max_iterations."
    ),
    Status.NO_VARIATION: "All the snapshots are the same. Pass states that differ.",
    Status.BAD_INDEX: "An index lies outside its axis. Indices run from 0 to the length minus 1.",
    Status.BAD_GRID: "Each axis's parameters must be finite and strictly rise or fall. Sort them.",
    Status.BEYOND_RANK: (
        "rank exceeds that of the snapshots: the last modes are round-off. Lower it."
    ),
    Status.OUTSIDE_TRAINING: (
        "The state lies outside the region that the snapshots cover. Stop sooner, or add snapshots "
        "of such states."
    ),
    Status.BLOWN_UP: (
        "The solution has blown up, or f has given NaN or infinity. Check the args, and add runs "
        "like this one."
    ),
    Status.TOO_MANY_STEPS: "The solution needs too many steps. Solve a shorter time at once.",
    Status.BAD_TIMES: (
        "times must be finite and must not fall. For a discrete solver they must also lie a whole "
        "number of its steps apart."
    ),
    Status.UNRESOLVED: (
        "The data varies so little about its level that this precision barely resolves it. "
        "Subtract the mean while it is in float64, or turn on JAX's x64 mode."
    ),
    Status.NOT_EMBEDDED: (
        "Some distant snapshots still have the same readings, and no further coordinate tells them "
        "apart. The data may be noisy, or too sparse for its dimension: check dim, or use `fit`."
    ),
    Status.TRUNCATED: (
        "The patches are so large that they are kept in a few POD modes, and those miss much of "
        "the step from one snapshot to the next. The data may be noisy, or too sparse. Pass more "
        "snapshots, or lower n_patches so that the patches are stored whole."
    ),
    Status.NOISY: (
        "Most patches may be wrong by over 30 degrees (see `.errors`): at the scale of the "
        "neighbours, noise or curvature hides the tangents. `jd.tangents.choose` looks for a "
        "better scale. If it finds none, check dim, or pass more snapshots."
    ),
    Status.BAD_NEIGHBORS: (
        "Each row of neighbors must list distinct snapshots, from 0 to m - 1. To leave a place "
        "empty, put the row's own number there."
    ),
    Status.SPLIT_CLUSTER: (
        "The last eigenvalue is one of many that are equal, as on data in many pieces. Raise count "
        "or n_neighbors."
    ),
    Status.NO_ROOT: (
        "Newton's method has not converged. The problem may have no solution at these args. If it "
        "has one, build the ROM again with solutions near them."
    ),
    Status.COARSE_CLOCK: (
        "f depends on t, and at such late times this precision cannot tell one step from the "
        "next. Count the time from the start of the run, or turn on JAX's x64 mode."
    ),
    Status.POOR_START: (
        "The patches hold this state far worse than the starts of the runs. What they miss of it "
        "is dropped, though it may grow in the full model. Add runs that start like this one."
    ),
    Status.INACCURATE: (
        "The ROM's estimate of its own error is large here (see `estimate_error`). Check the "
        "answer with the full model, or build the ROM again with runs at such args."
    ),
}
# With these there is still a result.
WARNINGS = (
    Status.SHORT_OF_RANK,
    Status.BEYOND_RANK,
    Status.UNRESOLVED,
    Status.NOT_EMBEDDED,
    Status.TRUNCATED,
    Status.NOISY,
    Status.POOR_START,
    Status.INACCURATE,
)


def first_failure(*cases: tuple[Number, Status]) -> jax.Array:
    """The status of the first `(failed, status)` pair that holds, or OK."""
    code = jnp.int32(Status.OK)
    for failed, status in reversed(cases):
        code = jnp.where(failed, jnp.int32(status), code)
    return code


def is_error(code: jax.Array) -> jax.Array:
    """Whether a status leaves no result."""
    return ~jnp.isin(code, np.array([Status.OK, *WARNINGS], np.int32))


def worst_of(*codes: jax.Array) -> jax.Array:
    """The first error among some statuses, or else the first warning, or else OK."""
    ranks = jnp.stack([jnp.where(is_error(x), 2, (x != Status.OK).astype(x.dtype)) for x in codes])
    return jnp.stack(codes)[jax.lax.argmax(ranks, 0, jnp.int32)]


def concrete(value: object) -> np.ndarray | None:
    """The value on the host, or None while it is being traced."""
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def warn(message: str) -> None:
    """A warning that points at the line from which the package was called."""
    frame, level = inspect.currentframe(), 1
    libraries = "jaxdeim.", "jax.", "contextlib"
    while frame is not None and frame.f_globals.get("__name__", "").startswith(libraries):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def enforce(code: jax.Array) -> None:
    """Raise the error that a status stands for, unless it is being traced."""
    known = concrete(code)
    for status in map(Status, [] if known is None else np.unique(known)):
        if status in WARNINGS:
            warn(status.message)
        elif status in (Status.NOT_CONVERGED, Status.STEP_NOT_CONVERGED, Status.NO_ROOT):
            raise RuntimeError(status.message)
        elif status != Status.OK:
            raise ValueError(status.message)


def enforce_each_time(statuses: jax.Array) -> None:
    """Raise for the first time at which a ROM's solution failed, unless it is being traced."""
    known = concrete(statuses)
    if known is None or not known.any():
        return
    failed = ~np.isin(known, [Status.OK, *WARNINGS])
    if failed.any():
        first = int(failed.argmax())
        raise ValueError(
            f"The ROM fails by times[{first}]. {Status(known[first]).message} `with_status` "
            "gives the states before that."
        )
    enforce(statuses)
