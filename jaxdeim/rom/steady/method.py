"""How a steady ROM is put together on its patches, and tried on solutions."""

import functools
from collections.abc import Iterator

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdeim.core.progress import progress
from jaxdeim.core.types import Array
from jaxdeim.linalg.products import ulp
from jaxdeim.rom.atlas.assembly import Covered
from jaxdeim.rom.atlas.equations import Atlas, Equations, Tables
from jaxdeim.rom.atlas.holdout import weights_of
from jaxdeim.rom.atlas.hyperreduction import hyperreduce
from jaxdeim.rom.atlas.queries import Args
from jaxdeim.rom.atlas.refinement import Plan, Solutions
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.atlas.sampling import Samples, over_samples
from jaxdeim.rom.slicing.cuts import CutSolver
from jaxdeim.rom.steady.solving import Starts, checked_in_full, reduced_root, root_in_patch

_BEYOND = 0.5  # A sample lies between two solutions, or up to this share of the way beyond one.
_PERTURBATION = 0.03  # It is moved by up to this many standard deviations of z,
_LAG = 0.1  # and its args lie up to this share of the way from where they belong.
_MOST_NUMBERS = 16
_SOLVED = 2 / 3  # In the second round, this share of the samples is moved to the first ROM's roots.


class Steady:
    """The `Method` for `residual(u, args) = 0`."""

    # Solutions are few, so a basis holds them far better than it holds others. The residual is
    # far rougher than the solution, so it needs more points than a time derivative.
    first_plan = Plan(tolerance_share=0.05, points_per_dimension=8)

    def __init__(self, solver: CutSolver, seed: int) -> None:
        self.solver, self.seed = solver, seed

    def assemble(self, covered: Covered, d: int) -> tuple[Atlas, Starts]:
        """In two rounds. The weights matter most at the ROM's own roots, which the first finds."""
        starts = _starts(covered)
        rng = np.random.default_rng(self.seed)
        draw = functools.partial(_draw, covered, rng)
        first = hyperreduce(self.solver, covered.local, draw, d, self.seed)

        def draw_at_roots(k: int, count: int) -> Samples:
            samples = draw(k, count)
            known = covered.runs.args_of(rng.choice(covered.cover.members[k], count))
            args = jax.tree.map(functools.partial(_shuffled, rng), known)
            roots = np.asarray(_roots(*first, np.array(k), starts, samples._replace(args=args)))
            is_moved = np.isfinite(roots).all(1) & (rng.uniform(size=count) < _SOLVED)
            moved = Samples(samples.t, roots, args)
            return jax.tree.map(functools.partial(_either, is_moved), moved, samples)

        equations, tables = hyperreduce(self.solver, covered.local, draw_at_roots, d, self.seed)
        return Atlas(equations, covered.patches(equations.points), tables), starts

    def tightened(self, guide: Starts) -> Iterator[Starts]:
        return iter(())  # Newton's method is as exact as it can be.

    def has_little_gain(self, atlas: Atlas) -> bool:
        return False

    def solve(self, atlas: Atlas, guide: Starts, runs: Runs) -> Solutions:
        found = []
        for run in progress(range(len(runs)), "solving"):
            args = Args.of(runs.args_of(run))
            root = reduced_root(atlas.equations, atlas.tables, guide, args)
            found.append(jax.device_get(checked_in_full(atlas, guide, root, args)))
        k, z, _, indicators = map(np.stack, zip(*found, strict=True))
        return Solutions(k, z, indicators)


@equinox.filter_jit
def _roots(
    equations: Equations, tables: Tables, k: Array, starts: Starts, samples: Samples
) -> jax.Array:
    return over_samples(
        lambda t, z, args: root_in_patch(equations, tables, k, z, args, starts), *samples
    )


def _shuffled(rng: np.random.Generator, leaf: PyTree) -> PyTree:
    """A few numbers are each taken from another solution, which reaches the corners of the args.

    A whole field stays as it is, since a mixture of fields would be noise.
    """
    is_small = equinox.is_array(leaf) and leaf[0].size <= _MOST_NUMBERS
    return rng.permuted(leaf, axis=0) if is_small else leaf


def _either(takes_first: np.ndarray, first: PyTree, second: PyTree) -> PyTree:
    return np.where(takes_first, first.T, second.T).T if equinox.is_array(first) else first


def _draw(covered: Covered, rng: np.random.Generator, k: int, count: int) -> Samples:
    """The residual is zero at the solutions, so sample it where Newton's method will go."""
    runs, members = covered.runs, covered.cover.members[k]
    z, (first, second) = (
        covered.coordinates(k, members),
        rng.integers(len(members), size=(2, count)),
    )
    shares, lags = rng.uniform(-_BEYOND, 1, (2, count))

    def between(a: PyTree, b: PyTree, shares: np.ndarray) -> PyTree:
        if not equinox.is_inexact_array(a):
            return a
        return (a + (shares * (b - a).T).T).astype(a.dtype)

    noise = (
        _PERTURBATION
        * rng.uniform(size=(count, 1))
        * z.std(0)
        * rng.normal(size=(count, z.shape[1]))
    )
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

    # The condition number magnifies round-off, so allow for the loss of over half the digits.
    round_off = 8 * ulp(covered.runs.scale) ** 0.5 * covered.spread
    limits = map(floats, (covered.projection_error, round_off, np.inf, 0))
    return Starts(
        floats(numbers),
        floats(weights_of(numbers)),
        jnp.asarray(owners.astype("i4")),
        floats(z),
        *limits,
    )
