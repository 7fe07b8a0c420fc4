"""The league's problems: training snapshots, and test snapshots that no entrant sees."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.signal import lfilter

import jaxdeim as jd
from experiments.benchmarks import public_data


class Problem(NamedTuple):
    train: np.ndarray  # (m, n)
    test: np.ndarray
    runs: np.ndarray | None = None  # (m,) labels, where the test set is other runs
    beyond: bool = False  # the test set continues the training series


def _rows(states, rng):
    held = np.isin(np.arange(len(states)), rng.permutation(len(states))[: len(states) // 5])
    return Problem(states[~held], states[held])


def _runs(train, test, most=1500):
    runs, times, n = train.shape
    test = test.reshape(-1, n)
    return Problem(
        train.reshape(-1, n), test[:: -(-len(test) // most)], np.arange(runs).repeat(times)
    )


def _drawn(states, parameters, m, rng):
    drawn = states(*rng.uniform(size=(parameters, m + 1000, 1)))
    return Problem(drawn[:m], drawn[m:])


def public(name):
    """A random fifth of the rows is the test set: new parameters, or times between known ones."""
    return lambda rng: _rows(public_data.load(name), rng)


def sea(rng):
    """The last ten months, from those before."""
    states = public_data.load("sea temperature")
    return Problem(states[:-10], states[-10:], beyond=True)


def walks(rng):
    runs = rng.permutation(public_data.load("walks").reshape(23, 300, 50))
    return _runs(runs[:18], runs[18:])


def burgers(rng):
    test = jd.datasets.burgers(widths=rng.uniform(0.1, 0.5, 24))
    return _runs(np.asarray(jd.datasets.burgers()), np.asarray(test), 1750)


def plume(rng, m=15_000, side=16):
    """A Gaussian plume: where it is, how wide and how stretched."""
    x, y = np.indices((side, side)).reshape(2, -1) / (side - 1)

    def states(a, b, c, d):
        along, across = (x - 0.3 - 0.4 * a) / (1 + 0.6 * d), y - 0.3 - 0.4 * b
        return np.exp(-(along**2 + across**2) / (0.2 + 0.15 * c) ** 2)

    return _drawn(states, 4, m, rng)


def rod(rng):
    """Steady heat in a rod: three modes of conductivity, and a source's place and width."""
    x = np.linspace(0, 1, 200)

    def states(a, b, c, place, width):
        waves = (2 * (p - 0.5) / j * np.cos(j * np.pi * x) for j, p in enumerate((a, b, c), 1))
        resistance = np.exp(sum(waves))
        source = np.exp(-(((x - 0.2 - 0.6 * place) / (0.05 + 0.15 * width)) ** 2))
        heat = cumulative_trapezoid(source, x, initial=0)
        free, forced = (cumulative_trapezoid(resistance * f, x, initial=0) for f in (1, heat))
        return free * forced[:, -1:] / free[:, -1:] - forced

    return _drawn(states, 5, 20_000, rng)


def fronts(rng):
    """Two steep fronts, sparsely sampled."""
    x = np.linspace(0, 1, 300)

    def states(a, b, c):
        return (0.5 + c) * np.tanh((x - 0.1 - 0.35 * a) / 0.02) - np.tanh(
            (x - 0.5 - 0.4 * b) / 0.04
        )

    return _drawn(states, 3, 800, rng)


def spectra(rng):
    """Two Lorentzian lines, each with a place, a width and a height."""
    x = np.linspace(0, 1, 240)

    def line(place, width, height):
        return (0.5 + height) / (1 + ((x - place) / (0.04 + 0.06 * width)) ** 2)

    def states(a, b, c, d, e, f):
        return line(0.25 + 0.2 * a, b, c) + line(0.55 + 0.2 * d, e, f)

    return _drawn(states, 6, 3000, rng)


def string(rng):
    """The amplitude along a driven, damped string, by frequency and damping."""
    x = np.linspace(0, 1, 180)

    def states(a, b):
        k = 4 + 12 * a + (0.5 + 1.5 * b) * 1j
        return (np.sin(k * (1 - x)) / np.sin(k)).real

    return _drawn(states, 2, 1500, rng)


def oscillator(rng):
    """Stuart-Landau transients, seen through a field with harmonics and a mean shift."""
    x, t = np.linspace(0, 1, 160), np.linspace(0, 40, 400)[None, :, None]

    def runs(count):
        start, phase = rng.uniform([0.05, 0], [0.15, 2 * np.pi], (count, 2)).T[..., None, None]
        radius = (1 + (start**-2 - 1) * np.exp(-0.25 * t)) ** -0.5
        angle = phase + t + 0.5 * np.log(radius) - 9 * x
        wave = radius * np.cos(angle) + 0.4 * radius**2 * np.sin(2 * angle)
        return np.tanh(1.5 * x * wave) + 0.5 * radius**2 * np.exp(-4 * x)

    return _runs(runs(8), runs(4))


def pulses(rng):
    """Eighty finely sampled runs of a pulse that drifts, spreads and decays."""
    x, t = np.linspace(0, 1, 128), np.linspace(0, 1, 250)[None, :, None]

    def runs(count):
        low, high = [0.2, 0.004, 0.6], [0.55, 0.03, 1.4]
        speed, spread, height = rng.uniform(low, high, (count, 3)).T[..., None, None]
        square, along = 0.004 + spread * t, x - 0.2 - speed * t
        return height * np.exp(-(along**2) / square - t) * (1 + 0.3 * np.sin(8 * along / speed))

    return _runs(runs(80), runs(20))


def seasonal_field(rng, hours):
    """Like hourly temperatures along a line: a daily cycle, weather, and a season that moves on."""
    x, t = np.linspace(0, 1, 40)[None], np.arange(hours)[:, None]
    fronts = lfilter([1], [1, -1.7, 0.72], rng.normal(size=(hours + 200, 12)), axis=0)[200:]
    patterns = np.cos(np.pi * np.arange(12)[:, None] * x) / np.arange(1, 13)[:, None]
    weather = fronts @ patterns / fronts.std()
    season = 2 * np.sin(t / 400 + rng.uniform(0, 2 * np.pi)) * (1 + x)
    day = (1 + 0.4 * np.tanh(weather)) * np.sin(np.pi * t / 12 + x) * (0.5 + x)
    return season + weather + day


def lorenz_96(rng, steps, sites=12):
    """One chaotic run, from a start on the attractor."""

    def rate(_, u):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8

    times = 20 + 0.04 * np.arange(steps)
    return solve_ivp(rate, (0, times[-1]), rng.normal(size=sites), t_eval=times, rtol=1e-7).y.T


# Each has its maker and its number of sensors. Decisions about the method rest on WORKING alone.
WORKING = {
    "airfoil": (public("airfoil"), 3),
    "Graetz": (public("Graetz"), 3),
    "elastic block": (public("elastic block"), 8),
    "KdV": (public("KdV"), 3),
    "wake coefficients": (public("wake coefficients"), 3),
    "sea temperature": (sea, 5),
    "Burgers": (burgers, 4),
    "plume": (plume, 6),
    "fronts": (fronts, 6),
    "oscillator": (oscillator, 3),
    "pulses": (pulses, 6),
}
ASIDE = {
    "Kuramoto-Sivashinsky": (public("Kuramoto-Sivashinsky"), 3),
    "cyclo-octane": (public("cyclo-octane"), 5),
    "walks": (walks, 5),
    "rod": (rod, 7),
    "spectra": (spectra, 8),
    "string": (string, 4),
}
PUBLIC = {*public_data.FILES}
