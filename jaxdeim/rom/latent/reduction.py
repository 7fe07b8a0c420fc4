"""`reduce`: from a solver and its snapshots to a reduced model."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree, Real

from jaxdeim.core import checks
from jaxdeim.core.placement import any_placement
from jaxdeim.core.status import warn
from jaxdeim.core.types import Array, VectorField
from jaxdeim.linalg.products import matmul
from jaxdeim.rom.latent.charts import Chart, chart_on_latents, find_chart
from jaxdeim.rom.latent.decoders import Decoder
from jaxdeim.rom.latent.defects import measure_defects
from jaxdeim.rom.latent.evaluation import (
    decoder_error_and_region,
    held_out_runs,
    run_errors,
    set_aside_for_tuning,
    singularity_warnings,
)
from jaxdeim.rom.latent.reduced import Equations, ReducedModel, ReducedReport
from jaxdeim.rom.projection.models import Galerkin
from jaxdeim.rom.projection.sampled import Sampled
from jaxdeim.rom.slicing.restriction import Restriction
from jaxdeim.rom.states import StateLayout
from jaxdeim.sensing.selection.rules import Rules

_POOL = 512  # The search weighs about this many candidates for sensors.
_MONITORED = 32  # So many more coordinates show whether a direction that the sensors miss matters.
_MULTIPLES = 4, 8, 16  # These numbers of sensors for each reduced coordinate are tried in turn.
_POOR = 0.05  # A larger relative error draws a warning.


@any_placement()
def reduce(
    f: VectorField,
    snapshots: PyTree,
    *,
    latents: Real[Array, "..."] | None = None,
    decoder: Callable[[jax.Array], PyTree] | None = None,
    n_sensors: int | None = None,
    args: PyTree = None,
    times: Real[Array, "..."] | None = None,
    seed: int = 0,
) -> ReducedModel:
    """A reduced model of `du/dt = f(t, u, args)` on latents or a decoder of your own.

    Its steps cost the same on any grid. If the latents are parameters and time, `decode` alone
    already predicts a run, and is the baseline to beat. Without latents, prefer `from_runs`.

    Args:
        f: the equations for the whole state, as `restrict` takes them.
        snapshots: (m, *shape) real solutions, or a pytree of such arrays. Keep each run together
            and in order.
        latents: (m, r) coordinates for each snapshot, such as its parameters and its time. By
            default they are found. If they or `times` are (runs, times, ...), so are the snapshots.
        decoder: your own map from (r,) `latents` to the whole state. By default, a regression.
        n_sensors: the number of points at which f is evaluated. By default 4 r, and up to 16 r if
            runs other than the reported ones need them.
        args: an example, and the default of `solve`.
        times: (m,) if they are not among the latents; a new run starts where they fall. With
            either, held-out runs are solved to measure the error.
        seed: for the split and the search.

    Returns:
        A `ReducedModel`. It warns if held-out runs fail, or part of f cannot be sped up.

    Raises:
        ValueError: if the snapshots, latents and times do not fit each other.

    Examples:
        >>> rom = jd.rom.reduce(advection, snapshots, latents=centres)
        >>> np.allclose(rom.solve(snapshots[30], np.array([0, 0.4]))[1], snapshots[90], atol=0.05)
        True
    """
    seed = checks.as_count(seed, "seed", 0)
    count = None if n_sensors is None else checks.as_count(n_sensors, "n_sensors")
    states, layout, latents, times = _checked(snapshots, latents, times, decoder)
    Restriction.at(f, layout.example, [0], args)  # A faulty f should fail before the long steps.
    if latents is None:
        chart = find_chart(states, times, count, seed)
    else:
        chart = chart_on_latents(states, latents, times, decoder, seed)

    r, rules = chart.latents.shape[1], Rules(np.ptp(states, axis=0) > 0)
    most = int(rules.allowed.sum())
    counts = sorted({min(r * k, most) for k in _MULTIPLES}) if count is None else [count]
    energy = np.asarray(_variances(chart.pod.coordinates, chart.pod.modes))
    pool = rules.pool([], energy, max(_POOL, rules.check_count(counts[-1], r)))
    at_pool = Restriction.at(f, layout.example, pool.columns, args)
    defects = measure_defects(chart, states, at_pool, pool)
    monitored = pool.columns[:: -(-len(pool) // _MONITORED)]
    decoder_error, region = decoder_error_and_region(chart, states, chart.tested())
    choose = functools.cache(lambda count: defects.choose(count, seed))

    def build(decoder: Decoder, count: int) -> ReducedModel:
        sensors, prior = choose(count)
        rhs = Restriction.at(f, layout.example, sensors, args)
        stencil = np.r_[rhs.stencil, monitored]
        decode, obstacles = decoder.sampled(chart.pod, np.r_[sensors, stencil])
        sampled = Sampled(
            decoder=lambda z, _: decode(z),
            rhs=lambda t, values, args: rhs(t, values[: len(rhs.stencil)], args),
            sensors=sensors,
            stencil=stencil,
            prior=prior,
        )
        report = ReducedReport(decoder_error, np.nan, (*rhs.obstacles, *obstacles))
        equations = Equations(Galerkin(sampled), sensors, layout)
        return ReducedModel(equations, chart.pod, decoder, region, report)

    runs, why_untested = held_out_runs(chart, defects, times is not None, args is not None)
    for_tests, count = functools.partial(build, chart.test_decoder), counts[0]
    if runs and len(counts) > 1:
        runs, tuning_runs = set_aside_for_tuning(chart, runs)
        count = _enough_sensors(for_tests, counts, chart, states, tuning_runs)
    errors = run_errors(for_tests(count), chart, states, runs) if runs else [np.nan]
    failures, error = np.isinf(errors).sum(), float(np.median(errors))

    model = build(chart.decoder, count)
    cautions = [*model.report.notes, *singularity_warnings(model, chart)]
    if failures or np.fmax(decoder_error, error) > _POOR:
        cautions.append(
            f"On held-out snapshots the decoder errs by {decoder_error:.2g} and the ROM by "
            f"{error:.2g}; {failures} of {len(runs)} runs failed. Add runs between those given, or "
            "sensors."
        )
    for caution in cautions:
        warn(caution)
    report = ReducedReport(decoder_error, error, (*chart.notes, *why_untested, *cautions))
    return dataclasses.replace(model, report=report)


def _enough_sensors(
    build: Callable[[int], ReducedModel],
    counts: list[int],
    chart: Chart,
    states: np.ndarray,
    runs: list[np.ndarray],
) -> int:
    """The lowest count whose ROM errs little more than its decoder does, or else the best."""
    decoder_error = decoder_error_and_region(chart, states, np.concatenate(runs))[0]
    tried = []
    for count in counts:
        errors = run_errors(build(count), chart, states, runs)
        tried.append((np.isinf(errors).sum(), np.median(errors), count))
        if max(errors) <= max(10 * decoder_error, 1e-3):
            break
    return min(tried)[2]


def _checked(
    snapshots: PyTree,
    latents: Array | None,
    times: Array | None,
    decoder: Callable[[jax.Array], PyTree] | None,
) -> tuple[np.ndarray, StateLayout, np.ndarray | None, np.ndarray | None]:
    """(m, n) states, their layout, and the (m, r) latents and (m,) times or None."""
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((snapshots, latents, times))):
        raise ValueError("reduce cannot run under jit or grad. Its result's `solve` can.")
    fields, structure = jax.tree.flatten(snapshots, lambda x: isinstance(x, list))
    fields = [np.asarray(x) for x in fields]
    dtype = checks.working_dtype(np.result_type(*fields), "snapshots")
    real = np.finfo(dtype).dtype
    latents = None if latents is None else np.asarray(latents, real)
    latents = latents[:, None] if latents is not None and latents.ndim == 1 else latents
    leading = fields[0].shape[:1] if times is None else np.shape(times)
    leading = leading if latents is None else latents.shape[:-1]
    m = int(np.prod(leading))
    times_fit = times is None or np.size(times) == m
    if not times_fit or any(x.shape[: len(leading)] != leading for x in fields):
        raise ValueError(
            f"snapshots has shape {[x.shape for x in fields]}, but it, latents and times must all "
            f"start with the same axes, {leading}. Give each snapshot its own."
        )
    if m < 8:
        raise ValueError(f"There are {m} snapshots, but a ROM needs at least 8. Pass more.")
    shapes = tuple(x.shape[len(leading) :] for x in fields)
    layout = StateLayout(structure, shapes, (dtype,) * len(fields))
    flat = [x.reshape(m, -1).astype(dtype, copy=False) for x in fields]
    states = flat[0] if len(flat) == 1 else np.hstack(flat)
    if latents is not None:
        latents = latents.reshape(m, -1)
        if not np.isfinite(latents).all() or not np.ptp(latents, axis=0).all():
            raise ValueError(
                "Every column of latents must be finite and must vary. Drop the others."
            )
    if decoder is not None:
        if latents is None:
            raise ValueError("With a decoder, pass latents too: the z of each snapshot.")
        size = sum(
            x.size for x in jax.tree.leaves(jax.eval_shape(lambda z: decoder(z), latents[0]))
        )
        if size != states.shape[1]:
            raise ValueError(
                f"decoder(z) must give a whole state, {states.shape[1]} values, not {size}."
            )
    return states, layout, latents, None if times is None else np.ravel(times).astype(real)


@jax.jit
def _variances(coordinates: jax.Array, modes: jax.Array) -> jax.Array:
    return matmul((coordinates**2).mean(0), modes**2)
