"""The file of a ROM on patches: arrays and a JSON header, and never code. See docs/saving.md."""

import dataclasses
import zipfile
from pathlib import Path

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, KeyPath, PyTreeDef
from jaxtyping import PyTree

from jaxdeim.core.checks import working_dtype
from jaxdeim.core.status import warn
from jaxdeim.core.types import Array, VectorField
from jaxdeim.io.arrays.containers import open_npz
from jaxdeim.io.stored import refusing_damage
from jaxdeim.rom.atlas.equations import Atlas, Equations, Tables, on_stencils
from jaxdeim.rom.atlas.fingerprint import Fingerprint, combined
from jaxdeim.rom.atlas.marching import Stepping
from jaxdeim.rom.atlas.model import PatchModel
from jaxdeim.rom.atlas.patches import AffinePatches
from jaxdeim.rom.atlas.report import PatchReport
from jaxdeim.rom.atlas.runs import select_args
from jaxdeim.rom.slicing.cuts import STATE, CutSolver
from jaxdeim.rom.slicing.entries import contains, locate, look_up
from jaxdeim.rom.states import StateLayout, on_vectors
from jaxdeim.rom.steady.building import without_time
from jaxdeim.rom.steady.model import SteadyModel, SteadyReport
from jaxdeim.rom.steady.solving import Starts
from jaxdeim.storage.archive import ROM_FORMAT, Header, check_version, write_archive
from jaxdeim.storage.pytrees import describe, stand_in

VERSION = 2
Arrays = dict[str, np.ndarray]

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
_POINTS = {"points": "Kd", "weights": "Kdw", "row_scale": "n"}
_SAMPLES = {"sample_patches": "S", "sample_times": "S", "sample_runs": "S", "sample_probes": "SP"}
_STEPPING = {"anchors": "Kqa", "anchor_owners": "Ka", "transitions": "KKqr", "longest_steps": "K"}
_STEPPING |= dict.fromkeys(["resolution", "step_tolerance", "drift_memory", "drift_limit"], "")
_STEPPING |= dict.fromkeys(["start_limit", "error_limit", "error_per_drift"], "")
_STARTS = {"known_args": "Rp", "arg_weights": "p", "owners": "R", "coordinates": "Rr"}
_STARTS |= dict.fromkeys(["tolerance", "round_off", "error_limit", "error_per_residual"], "")
_INDEXED_AXIS = {"sensors": "n", "points": "n", "sample_runs": "A"} | dict.fromkeys(
    ["landmark_owners", "anchor_owners", "sample_patches", "owners"], "K"
)


def save_rom(rom: PatchModel | SteadyModel, path: Path) -> None:
    """Write the file, whole or not at all."""
    if not isinstance(rom, PatchModel | SteadyModel):
        raise TypeError(
            f"A {type(rom).__name__} cannot be saved. save takes a model and then a path, and the "
            "model must come from `fit`, `track`, `rom.from_runs` or `rom.from_solutions`."
        )
    (equations, patches, tables), samples = rom._atlas, rom._fingerprint
    layout, solver, args = equations.layout, equations.solver, jax.tree.leaves(samples.args)
    arrays = {name: x for name, x in patches._asdict().items() if x is not None}
    arrays |= zip(_POINTS, (equations.points, tables.weights, samples.row_scale), strict=True)
    arrays |= zip(
        _SAMPLES, (samples.patches, samples.times, samples.runs, samples.probes), strict=True
    )
    arrays |= {f"args.{i}": leaf for i, leaf in enumerate(args) if equinox.is_array(leaf)}
    arrays |= {
        f"cut.{i}.points": x for i, x in zip(solver.sampled, equations.all_points, strict=False)
    }
    for i, weights in enumerate(tables.cut_weights, 1):
        arrays |= {f"cut.{i}.entries": equations.reads[i], f"cut.{i}.weights": weights}
    header = {
        "format": ROM_FORMAT,
        "version": VERSION,
        "kind": "transient" if isinstance(rom, PatchModel) else "steady",
        "state": describe(jax.tree.unflatten(layout.structure, range(len(layout.shapes)))),
        "shapes": layout.shapes,
        "dtypes": [dtype.name for dtype in layout.dtypes],
        "args": describe(samples.args),
        "constants": [x if isinstance(x, int | str | None) else None for x in args],
        "cuts": _described_cuts(solver),
        "report": dataclasses.asdict(rom.report),
    }
    if isinstance(rom, PatchModel):
        header["stride"] = rom._stepping.stride
        arrays |= {name: getattr(rom._stepping, name) for name in _STEPPING}
    else:
        arrays |= rom._starts._asdict()
    write_archive(path, header, {name: np.asarray(x) for name, x in arrays.items()})


def load_rom(
    path: Path, header: Header, f: PyTree, like: tuple[PyTree, PyTree] | None
) -> PatchModel | SteadyModel:
    """Read the file, check f against its samples, and restrict f to its points."""
    check_version(path, header, VERSION)
    with refusing_damage(path), zipfile.ZipFile(path) as archive:
        arrays = {name: x.read(()) for name, x in open_npz(archive).items()}
        if header["version"] == 1:
            header, arrays = _from_format_1(header, arrays)
        dtypes = tuple(working_dtype(np.dtype(name), "the ROM") for name in header["dtypes"])
        structure = jax.tree.structure(stand_in(header["state"]))
        layout = StateLayout(structure, tuple(map(tuple, header["shapes"])), dtypes)
        report = read_report(header)
        _check_arrays(arrays, header, layout.n)
        leaves = [arrays.get(f"args.{i}", x) for i, x in enumerate(header["constants"])]
        args = jax.tree.unflatten(jax.tree.structure(stand_in(header["args"])), leaves)
    f = without_time(f) if isinstance(report, SteadyReport) else f
    layout, args = _with_own_classes(f, layout, args, leaves, like)

    def on_device(name: str) -> jax.Array:
        return jnp.asarray(arrays[name].astype(np.int32 if name in _INDEXED_AXIS else layout.real))

    mass_bases = on_device("mass_bases") if "mass_bases" in arrays else None
    patches = AffinePatches._make([*map(on_device, _PATCHES), mass_bases])
    scale, row_scale = (arrays[name].astype(layout.real) for name in ("scale", "row_scale"))
    discrete = isinstance(report, PatchReport) and report.stepper == "discrete"
    rate = on_vectors(f, layout, scale, discrete, row_scale)
    k, times, runs, probes = (arrays[name] for name in _SAMPLES)
    fingerprint = Fingerprint(k, times, runs, args, probes, row_scale)
    fingerprint.check_function(rate, patches, discrete)

    solver = CutSolver(rate, layout, select_args(args, 0), cut=bool(header["cuts"]))
    equations, cut_weights = _restricted(solver, header, arrays)
    for obstacle in equations.obstacles:
        warn(obstacle)
    centres, bases = on_stencils(patches.centres, patches.bases, equations.reads[STATE])
    atlas = Atlas(equations, patches, Tables(centres, bases, on_device("weights"), cut_weights))
    if isinstance(report, SteadyReport):
        return SteadyModel(atlas, Starts(*map(on_device, _STARTS)), fingerprint, report)
    stepping = Stepping(report.stepper, header["stride"], **{x: on_device(x) for x in _STEPPING})
    return PatchModel(atlas, stepping, fingerprint, report)


def read_report(header: Header) -> PatchReport | SteadyReport:
    """Of either kind of ROM, in either format."""
    fields: Header = {
        name: tuple(x) if isinstance(x, list) else x for name, x in header["report"].items()
    }
    return SteadyReport(**fields) if header.get("kind") == "steady" else PatchReport(**fields)


def _from_format_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """It has no cuts, and no limits but that on drift, so its steps and answers stay the same."""
    largest = np.array(np.finfo(np.float32).max)
    added = {
        "row_scale": arrays["scale"],
        "sample_runs": np.arange(len(arrays["sample_times"])),
        "sample_probes": np.asarray(combined(jnp.asarray(arrays["sample_values"]))),
        "resolution": np.array(0.0),
        "start_limit": largest,
        "error_limit": largest,
        "error_per_drift": np.array(0.0),
    }
    return header | {"version": 2, "kind": "transient", "cuts": [], "stride": 1}, arrays | added


def _check_arrays(arrays: Arrays, header: Header, n: int) -> None:
    steady, stepper = header["kind"] == "steady", header["report"].get("stepper")
    takes_steps = stepper in ("explicit", "implicit", "discrete") and int(header["stride"]) > 0
    if header["version"] != VERSION or not (steady or takes_steps):
        raise ValueError("its header is not valid")
    layouts = _PATCHES | _POINTS | _SAMPLES | (_STARTS if steady else _STEPPING)
    layouts |= {"mass_bases": "Krn"} if "mass_bases" in arrays else {}
    runs = [len(x) for name, x in arrays.items() if name.startswith("args.")]
    lengths = {"n": n, "q": arrays["bases"].shape[1] + 1, "A": min(runs, default=2**31)}
    for name, axes in layouts.items():
        array = arrays[name]
        if array.shape != tuple(map(lengths.setdefault, axes, array.shape)):
            raise ValueError(f"{name} has the wrong shape, {array.shape}")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite")
        if (
            name in _INDEXED_AXIS
            and not 0 <= array.min() <= array.max() < lengths[_INDEXED_AXIS[name]]
        ):
            raise ValueError(f"{name} holds an index that is out of range")
    for i, (_, sources, _) in enumerate(header["cuts"], 1):
        widths = (
            lengths["r"] if x == STATE else arrays[f"cut.{x}.points"].shape[1] for x in sources
        )
        weights, entries = arrays[f"cut.{i}.weights"], arrays[f"cut.{i}.entries"]
        if (
            weights.shape != (lengths["K"], sum(widths) + 1, entries.shape[1])
            or not np.isfinite(weights).all()
        ):
            raise ValueError(f"cut.{i}.weights has the wrong shape, or is not finite")


def _described_cuts(solver: CutSolver) -> list[list[object]]:
    return [[cut.size, list(cut.sources), cut.blocks] for cut in solver.cuts]


def _restricted(
    solver: CutSolver, header: Header, arrays: Arrays
) -> tuple[Equations, tuple[jax.Array, ...]]:
    """The equations at the stored points, and the weights of the entries that they now read."""
    fault = ValueError(
        "f gives the stored values, but its FFTs, solves or sums are not those that this ROM was "
        "built for. Pass f as it was written then, or build the ROM again."
    )
    if _described_cuts(solver) != header["cuts"]:
        raise fault
    points = [*(arrays[f"cut.{i}.points"] for i in solver.sampled), arrays["points"]]
    equations, cut_weights = Equations(solver, points), []
    for i, wanted in enumerate(equations.reads[1:], 1):
        order = np.argsort(arrays[f"cut.{i}.entries"], 1, kind="stable")
        stored = np.take_along_axis(arrays[f"cut.{i}.entries"], order, 1)
        if not contains(stored, wanted):
            raise fault
        columns = look_up(order, locate(stored, wanted))
        weights = np.take_along_axis(arrays[f"cut.{i}.weights"], columns[:, None], 2)
        cut_weights.append(jnp.asarray(weights.astype(solver.layout.real)))
    return equations, tuple(cut_weights)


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
