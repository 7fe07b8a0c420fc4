"""The file of a ROM on patches: arrays and a JSON header, and never code. See docs/files.md."""

import collections
import dataclasses
import zipfile
from pathlib import Path
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, KeyPath, PyTreeDef
from jaxtyping import PyTree

from jaxdeim.core.checks import working_dtype
from jaxdeim.core.status import warn
from jaxdeim.core.types import Array, VectorField
from jaxdeim.io.arrays.containers import open_npz
from jaxdeim.io.stored import refusing_damage
from jaxdeim.rom.atlas.assembly import equations_at, on_stencils
from jaxdeim.rom.atlas.fingerprint import Fingerprint
from jaxdeim.rom.atlas.model import PatchModel
from jaxdeim.rom.atlas.patches import AffinePatches, Atlas, Tables
from jaxdeim.rom.atlas.report import PatchReport
from jaxdeim.rom.atlas.runs import select_args
from jaxdeim.rom.atlas.steppers import STEPPERS
from jaxdeim.rom.states import StateLayout, on_vectors
from jaxdeim.storage.archive import ROM_FORMAT, Header, check_version, write_archive

VERSION = 1

# The axes of each array. A letter has one length throughout a file. What lies on the stencils is
# left out, because the stencils are found anew from f.
_PATCHES = {
    "scale": "n",
    "centres": "Kn",
    "bases": "Krn",
    "sensors": "D",
    "landmarks": "LD",
    "landmark_owners": "L",
}
_TABLES = {
    "weights": "Kdw",
    "anchors": "Kqa",
    "anchor_owners": "Ka",
    "transitions": "KKqr",
    "longest_steps": "K",
    "step_tolerance": "",
    "drift_memory": "",
    "drift_limit": "",
}
_SAMPLES = {"points": "Kd", "sample_patches": "S", "sample_times": "S", "sample_values": "Sn"}
_INDEXED_AXIS = {"sensors": "n", "points": "n"} | dict.fromkeys(
    ["landmark_owners", "anchor_owners", "sample_patches"], "K"
)


def save_rom(rom: PatchModel, path: Path) -> None:
    """Write the file, whole or not at all."""
    if not isinstance(rom, PatchModel):
        raise TypeError(
            f"A {type(rom).__name__} cannot be saved. save takes a model and then a path, and the "
            "model must come from `fit`, `track` or `rom.from_runs`."
        )
    (equations, patches, tables), samples = rom._atlas, rom._fingerprint
    layout, args = equations.layout, jax.tree.leaves(samples.args)
    arrays = {name: getattr(patches, name) for name in _PATCHES}
    arrays |= {name: getattr(tables, name) for name in _TABLES}
    arrays |= zip(
        _SAMPLES, (equations.points, samples.patches, samples.times, samples.values), strict=True
    )
    arrays |= {f"args.{i}": leaf for i, leaf in enumerate(args) if equinox.is_array(leaf)}
    header = {
        "format": ROM_FORMAT,
        "version": VERSION,
        "state": _describe(jax.tree.unflatten(layout.structure, range(len(layout.shapes)))),
        "shapes": layout.shapes,
        "dtypes": [dtype.name for dtype in layout.dtypes],
        "args": _describe(samples.args),
        "constants": [x if isinstance(x, int | str | None) else None for x in args],
        "report": dataclasses.asdict(rom.report),
    }
    write_archive(path, header, {name: np.asarray(x) for name, x in arrays.items()})


def load_rom(
    path: Path, header: Header, f: VectorField, like: tuple[PyTree, PyTree] | None
) -> PatchModel:
    """Read the file, check f against its samples, and restrict f to its points."""
    check_version(path, header, VERSION)
    with refusing_damage(path), zipfile.ZipFile(path) as archive:
        arrays = {name: x.read(()) for name, x in open_npz(archive).items()}
        dtypes = tuple(working_dtype(np.dtype(name), "the ROM") for name in header["dtypes"])
        structure = jax.tree.structure(_stand_in(header["state"]))
        layout = StateLayout(structure, tuple(map(tuple, header["shapes"])), dtypes)
        _check_arrays(arrays, layout.n)
        leaves = [arrays.get(f"args.{i}", x) for i, x in enumerate(header["constants"])]
        args = jax.tree.unflatten(jax.tree.structure(_stand_in(header["args"])), leaves)
        report = PatchReport(**header["report"] | {"notes": tuple(header["report"]["notes"])})
        if report.stepper not in STEPPERS or header["version"] != VERSION:
            raise ValueError("its header is not valid")
    layout, args = _with_own_classes(f, layout, args, leaves, like)

    def on_device(name: str) -> jax.Array:
        return jnp.asarray(arrays[name], jnp.int32 if name in _INDEXED_AXIS else layout.real)

    patches, discrete = AffinePatches(*map(on_device, _PATCHES)), report.stepper == "discrete"
    rate = on_vectors(f, layout, np.asarray(patches.scale), discrete)
    points, sample_patches, times, values = (arrays[name] for name in _SAMPLES)
    fingerprint = Fingerprint(sample_patches, times, args, values)
    fingerprint.check_function(rate, patches, discrete)
    equations = equations_at(points, rate, layout, select_args(args, 0), report.stepper)
    for obstacle in equations.restriction.obstacles:
        warn(obstacle)
    on_stencil = on_stencils(patches.centres, patches.bases, equations.restriction.stencils)
    tables = Tables(*on_stencil, *map(on_device, _TABLES))
    return PatchModel(Atlas(equations, patches, tables), fingerprint, report)


def _check_arrays(arrays: dict[str, np.ndarray], n: int) -> None:
    lengths = {"n": n, "q": arrays["bases"].shape[1] + 1}
    for name, axes in (_PATCHES | _TABLES | _SAMPLES).items():
        array = arrays[name]
        if array.shape != tuple(map(lengths.setdefault, axes, array.shape)):
            raise ValueError(f"{name} has the wrong shape, {array.shape}")
        if name != "sample_values" and not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite")
    for name, axis in _INDEXED_AXIS.items():
        if not 0 <= arrays[name].min() <= arrays[name].max() < lengths[axis]:
            raise ValueError(f"{name} holds an index that is out of range")


def _with_own_classes(
    f: VectorField,
    layout: StateLayout,
    args: PyTree,
    leaves: list[Array],
    like: tuple[PyTree, PyTree] | None,
) -> tuple[StateLayout, PyTree]:
    """The file holds no classes or functions, so they come from `like`, or from what f returns."""
    if like is not None:
        layout.checked_leaves(like[0], "The state in `like`")
        own, structure = jax.tree.flatten(like[1])
        if len(own) != len(leaves):
            raise ValueError(f"The args in `like` must have {len(leaves)} leaves, like a run's.")
        filled = [mine if x is None else x for x, mine in zip(leaves, own, strict=True)]
        layout = dataclasses.replace(layout, structure=jax.tree.structure(like[0]))
        return layout, jax.tree.unflatten(structure, filled)
    t, vector = (jax.ShapeDtypeStruct(shape, layout.real) for shape in ((), (layout.n,)))
    try:
        rate = jax.eval_shape(
            lambda t, x: f(t, layout.unflatten(x), select_args(args, 0)), t, vector
        )
    except (AttributeError, TypeError, ValueError, KeyError, IndexError) as error:
        raise ValueError(
            f"f fails on the stored state and args: {error}. Pass the f that the ROM was built "
            "for. If they held functions or classes of your own, pass like=(u0, args)."
        ) from error
    if any(isinstance(x, GetAttrKey) for key, _ in _paths(layout.structure) for x in key):
        layout.checked_leaves(rate, "The result of f")
        layout = dataclasses.replace(layout, structure=jax.tree.structure(rate))
    return layout, args


def _paths(structure: PyTreeDef) -> list[tuple[KeyPath, object]]:
    return jax.tree.leaves_with_path(jax.tree.unflatten(structure, range(structure.num_leaves)))


def _describe(tree: PyTree) -> Any:
    """The containers of a pytree, in a form that JSON holds. A leaf is 0."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return 0
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is not tree)
    keys, items = [path[0] for path, _ in children], [_describe(x) for _, x in children]
    if keys and all(isinstance(key, GetAttrKey) for key in keys):
        return {"kind": "attributes", "keys": [key.name for key in keys], "items": items}
    if keys and all(isinstance(key, DictKey) and isinstance(key.key, str | int) for key in keys):
        kind = "dict" if type(tree) is dict else "ordered"
        return {"kind": kind, "keys": [key.key for key in keys], "items": items}
    return {"kind": "list" if isinstance(tree, list) else "tuple", "items": items}


def _stand_in(description: Any) -> PyTree:
    """The pytree that was described, with a named tuple in the place of each class."""
    if not isinstance(description, dict):
        return description
    kind, items = description["kind"], list(map(_stand_in, description["items"]))
    if kind == "attributes":
        return collections.namedtuple("Stored", description["keys"], rename=True)(*items)
    if kind in ("dict", "ordered"):
        pairs = zip(description["keys"], items, strict=True)
        return dict(pairs) if kind == "dict" else collections.OrderedDict(pairs)
    return items if kind == "list" else tuple(items)
