"""What the studies and benchmarks share: output files, tables and clocks."""

import dataclasses
import json
import os
import platform
import time
from pathlib import Path

import jax
import numpy as np

OUTPUT = Path(os.environ.get("JAXDEIM_OUTPUT", Path(__file__).parent / "output"))


def output(name):
    """A path in the output folder, which git ignores."""
    OUTPUT.mkdir(parents=True, exist_ok=True)
    return OUTPUT / name


def record(name, numbers):
    """Print a study's numbers, and write them beside its figures."""
    text = json.dumps(numbers, indent=1, default=lambda x: np.asarray(x).tolist())
    output(f"{name}.json").write_text(text)
    for key, value in json.loads(text).items():
        print(f"{name}: {key} = {value}")
    return numbers


def figure(columns, rows=1, width=4.0, height=3.2):
    """A figure and its axes, with no display needed."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return canvas, canvas.subplots(rows, columns)


def save_figure(canvas, name):
    canvas.savefig(output(f"{name}.png"), dpi=75)


def hardware():
    device = jax.devices()[0]
    cores = f"{os.cpu_count()} cores, {platform.machine()}"
    return f"JAX {jax.__version__} on {device.platform} ({device.device_kind}; {cores})"


def for_an_accelerator():
    """A context that names a GPU as JAX's target, so that jaxdeim traces with its block sizes."""
    known = {"device_kind": "NVIDIA A100", "num_cores": None, "platform": "cuda"}
    fields = dataclasses.fields(jax.sharding.AbstractDevice)  # Older releases have no platform.
    device = jax.sharding.AbstractDevice(*(known[field.name] for field in fields))
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=device))


def timed(function):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best_time(function, seconds=1.0, most=7):
    """The shortest of up to `most` calls that fit in `seconds`. Compile first."""
    times = [timed(function)[0]]
    while sum(times) < seconds and len(times) < most:
        times.append(timed(function)[0])
    return min(times)


def best_times(*functions, rounds):
    """The shortest time of each. They take turns, so that a busy spell slows all of them."""
    return np.min([[timed(function)[0] for function in functions] for _ in range(rounds)], axis=0)


def row(*cells):
    """Print one line of a Markdown table."""
    text = (f"{cell:.3g}" if isinstance(cell, float | np.floating) else str(cell) for cell in cells)
    print("| " + " | ".join(text) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def largest_angles(bases, truth):
    """(K,) largest principal angles, in degrees, between two stacks of orthonormal patches."""
    bases, truth = np.asarray(bases, float), np.asarray(truth, float)
    # Unlike the cosines, the sines resolve small angles.
    sines = np.linalg.norm(bases - bases @ truth.mT @ truth, 2, axis=(1, 2))
    is_zero = ~bases.any((1, 2))
    return np.degrees(np.arcsin(np.where(is_zero, 1, sines.clip(0, 1))))
