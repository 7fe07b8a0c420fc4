"""A ROM on patches as the dynamics of a tracker's filter, at a cost that does not grow with n."""

from collections.abc import Callable
from dataclasses import dataclass, field

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxdeim.core.status import Status
from jaxdeim.linalg.indexing import take
from jaxdeim.linalg.products import einsum, matmul
from jaxdeim.rom.atlas.equations import Atlas, Equations, Tables
from jaxdeim.rom.atlas.fingerprint import Fingerprint
from jaxdeim.rom.atlas.marching import Stepping, march
from jaxdeim.rom.atlas.runs import select_args
from jaxdeim.sensing.model.readings import Description

_MOST_PARAMETERS = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PatchStep:
    """Moves each member from POD coordinates to its patch, steps it there, and moves it back.

    The args that differ between the ROM's runs are unknown, so they follow the POD coordinates
    in a member, and the filter estimates them too. The last row of each map is its constant term.
    """

    equations: Equations = field(metadata={"static": True})
    args_of: Callable[[jax.Array], PyTree] = field(
        metadata={"static": True}
    )  # from those parameters to the args of f
    parameter_count: int = field(metadata={"static": True})
    tables: Tables
    stepping: Stepping
    to_sensors: jax.Array  # (k + 1, D)
    landmarks: jax.Array  # (L, D) as in `AffinePatches`
    landmark_owners: jax.Array  # (L,)
    to_patches: jax.Array  # (K, k + 1, r)
    from_patches: jax.Array  # (K, r + 1, k)
    clock: jax.Array  # (2,) the time at which a run starts, and the interval

    def __call__(self, members: jax.Array, count: jax.Array) -> jax.Array:
        (start, interval), rank = self.clock, self.from_patches.shape[2]

        def advance(member: jax.Array) -> jax.Array:
            x, parameters = jnp.append(member[:rank], 1), member[rank:]
            distances = ((self.landmarks - matmul(x, self.to_sensors)[None]) ** 2).sum(1)
            k = take(self.landmark_owners, distances.argmin())
            first = k, matmul(x, take(self.to_patches, k)), jnp.int32(Status.OK)
            when = start + count * interval, interval[None]
            path = march(
                self.equations, self.tables, self.stepping, first, *when, self.args_of(parameters)
            )
            following = matmul(jnp.append(path.z[0], 1), take(self.from_patches, path.k[0]))
            return jnp.concatenate([following, parameters])

        return jax.vmap(advance)(members.astype(start.dtype))


def patch_step(
    atlas: Atlas,
    stepping: Stepping,
    fingerprint: Fingerprint,
    about: Description,
    pod: tuple[jax.Array, jax.Array, jax.Array],
    interval: float,
) -> PatchStep:
    """For the states `mean + scale * (x @ modes)`, where `pod` has those three."""
    (equations, patches, tables), (mean, scale, modes) = atlas, pod
    layout = equations.layout
    if (layout.size, layout.is_complex) != (np.prod(about.shape), about.is_complex):
        raise ValueError(
            f"The ROM's states have the shapes {layout.shapes}, but those of the runs have "
            f"{about.shape}. Build both from states of one shape and type."
        )
    if about.is_complex:  # The ROM has all the real parts first.
        mean, scale, modes = (jnp.concatenate([x[..., ::2], x[..., 1::2]], -1) for x in pod)
    mean, scale, modes = (x.astype(layout.real) for x in (mean, scale, modes))
    lifted = jnp.vstack([modes * scale[None], mean[None]]) / patches.scale[None]
    offsets = einsum("kn,krn->kr", patches.centres, patches.duals)
    to_patches = einsum("pn,krn->kpr", lifted, patches.duals).at[:, -1].add(-offsets)
    projection = modes * (patches.scale / scale)[None]
    centres = matmul(patches.centres - lifted[-1:], projection.T)[:, None]
    from_patches = jnp.concatenate([einsum("krn,pn->krp", patches.bases, projection), centres], 1)
    args_of, count = _parameters(fingerprint, layout.real)
    return PatchStep(
        equations=equations,
        args_of=args_of,
        parameter_count=count,
        tables=tables,
        stepping=stepping,
        to_sensors=lifted[:, patches.sensors],
        landmarks=patches.landmarks,
        landmark_owners=patches.landmark_owners,
        to_patches=to_patches,
        from_patches=from_patches,
        clock=jnp.asarray([fingerprint.times[0], interval], layout.real),
    )


def _parameters(
    fingerprint: Fingerprint, dtype: np.dtype
) -> tuple[Callable[[jax.Array], PyTree], int]:
    """A map from the numbers that differ between runs to whole args, and their count.

    They are standardised, since the filter's covariances hold them beside POD coordinates.
    """
    each = [select_args(fingerprint.args, i) for i in range(fingerprint.runs.max() + 1)]
    floats = [equinox.filter(args, equinox.is_inexact_array) for args in each]
    rest = equinox.filter(each[0], equinox.is_inexact_array, inverse=True)
    values, unravel = np.stack([ravel_pytree(x)[0] for x in floats]), ravel_pytree(floats[0])[1]
    varying = np.flatnonzero(np.ptp(values.real, axis=0) > 0)
    if len(varying) > _MOST_PARAMETERS:
        raise ValueError(
            f"{len(varying)} numbers in the ROM's args differ between its runs, but a filter can "
            f"estimate at most {_MOST_PARAMETERS}. Pass a function that steps with the true args."
        )
    centre, spread = values.mean(0).astype(values.dtype), values.real[:, varying].std(0)

    def args_of(parameters: jax.Array) -> PyTree:
        shifts = (spread.astype(dtype) * parameters).astype(centre.dtype)
        return equinox.combine(unravel(jnp.asarray(centre).at[varying].add(shifts)), rest)

    return args_of, len(varying)
