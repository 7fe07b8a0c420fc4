"""How a steady ROM is put together on its patches, and tried on solutions."""

import functools

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy.spatial import KDTree

from jaxdeim.core.progress import progress
from jaxdeim.rom.atlas.assembly import Covered
from jaxdeim.rom.atlas.equations import Atlas
from jaxdeim.rom.atlas.holdout import weights_of
from jaxdeim.rom.atlas.hyperreduction import hyperreduce
from jaxdeim.rom.atlas.queries import Args
from jaxdeim.rom.atlas.refinement import Solutions
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.atlas.sampling import Samples
from jaxdeim.rom.slicing.cuts import CutSolver
from jaxdeim.rom.steady.solving import Starts, checked_in_full, reduced_root

# The residual is far rougher than the solution, so it needs more points than a time derivative.
POINTS_PER_DIMENSION = 8
_PARTNERS = 7  # A sample lies between a solution and one of so many with the nearest args.
_PERTURBATION = 0.03  # It is moved by up to this many standard deviations of z,
_LAG = 0.1  # and its args lie up to this share of the way from where they belong.


class Steady:
    """The `Method` for `residual(u, args) = 0`."""

    def __init__(self, solver: CutSolver, seed: int) -> None:
        self.solver, self.seed = solver, seed

    def assemble(self, covered: Covered) -> tuple[Atlas, Starts]:
        draw = functools.partial(_draw, covered, np.random.default_rng(self.seed))
        d = POINTS_PER_DIMENSION * covered.cover.rank
        equations, tables = hyperreduce(self.solver, covered.local, draw, d, self.seed)
        return Atlas(equations, covered.patches(equations.points), tables), _starts(covered)

    def solve(self, atlas: Atlas, guide: Starts, runs: Runs) -> Solutions:
        found = []
        for run in progress(range(len(runs)), "solving"):
            args = Args.of(runs.args_of(run))
            root = reduced_root(atlas.equations, atlas.tables, guide, args)
            found.append(jax.device_get(checked_in_full(atlas, guide, root, args)))
        k, z, _, indicators = map(np.stack, zip(*found, strict=True))
        return Solutions(k, z, indicators)


def nearest_others(parameters: np.ndarray, count: int) -> np.ndarray:
    """(rows, up to `count`) the rows with the nearest parameters, apart from each row itself."""
    ranks = np.arange(min(count, len(parameters) - 1)) + 2
    return KDTree(parameters).query(parameters, ranks if len(ranks) else [1])[1]


def _draw(covered: Covered, rng: np.random.Generator, k: int, count: int) -> Samples:
    """The residual is zero at the solutions, so sample it where Newton's method will go."""
    runs, members = covered.runs, covered.cover.members[k]
    z, numbers = covered.coordinates(k, members), runs.numbers_in_args()
    partners = nearest_others((numbers * weights_of(numbers))[members], _PARTNERS)
    first = rng.integers(len(members), size=count)
    second = partners[first, rng.integers(partners.shape[1], size=count)]
    shares, lags, amplitudes = rng.uniform(size=(3, count))

    def between(a: PyTree, b: PyTree, shares: np.ndarray) -> PyTree:
        if not equinox.is_inexact_array(a):
            return a
        return (a + (shares * (b - a).T).T).astype(a.dtype)

    noise = _PERTURBATION * amplitudes[:, None] * z.std(0) * rng.normal(size=(count, z.shape[1]))
    blend = functools.partial(between, shares=shares + _LAG * (lags - shares))
    args = jax.tree.map(blend, runs.args_of(members[first]), runs.args_of(members[second]))
    z, dtype = between(z[first], z[second], shares) + noise, runs.layout.real
    return Samples(np.zeros(count, dtype), z.astype(dtype), args)


def _starts(covered: Covered) -> Starts:
    """With no limit on the error."""
    owners, numbers = covered.cover.owners, covered.runs.numbers_in_args()
    z = np.zeros((len(owners), covered.cover.rank))
    for k in np.unique(owners):
        z[owners == k] = covered.coordinates(k, np.flatnonzero(owners == k))

    def floats(x: np.ndarray | float) -> jax.Array:
        return jnp.asarray(np.asarray(x, covered.runs.layout.real))

    limits = map(floats, (covered.projection_error, np.inf, 0))
    return Starts(
        floats(numbers),
        floats(weights_of(numbers)),
        jnp.asarray(owners.astype("i4")),
        floats(z),
        *limits,
    )
