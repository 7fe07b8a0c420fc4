"""What a user could write in place of `fit`. Each gives sensors and a map from their readings."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pysensors
import scipy.linalg
from scipy.interpolate import RBFInterpolator


def pod(train):
    """The mean, and the modes above round-off."""
    mean = train.mean(0)
    _, values, modes = np.linalg.svd(train - mean, full_matrices=False)
    return mean, modes[values > 1e-7 * values[0]]


def qdeim(modes, count):
    return scipy.linalg.qr(modes[:count], mode="r", pivoting=True)[1][:count]


def validated(build, settings, train, runs, noise, rng):
    """`build(train, setting)` for the setting that does best on a fifth of the runs or rows."""
    units = np.arange(len(train)) if runs is None else runs
    held = np.isin(units, rng.permutation(units.max() + 1)[: -(-(units.max() + 1) // 5)])
    rest, test = train[~held], rng.permutation(train[held])[:400]
    seen = test + noise * rng.normal(size=test.shape)

    def error(setting):
        try:
            sensors, predict = build(rest, setting)
            return np.nan_to_num(np.linalg.norm(predict(seen[:, sensors]) - test), nan=np.inf)
        except np.linalg.LinAlgError:
            return np.inf

    return build(train, min(settings, key=error))


def regularised_pysensors(train, runs, count, noise, rng):
    """Its optimiser (QR or TPGR), number of modes and assumed noise are chosen by validation."""
    mean, modes = pod(train)
    spread = (train - mean).std()

    def build(states, setting):
        optimizer, rank, level = setting
        basis = pysensors.basis.Custom(modes[:rank].T, n_basis_modes=rank).fit(states)
        search = pysensors.optimizers.TPGR(count, noise=level) if optimizer == "TPGR" else None
        peer = pysensors.SSPOR(basis=basis, optimizer=search, n_sensors=count)
        sensors = peer.fit(states - mean, prefit_basis=True, seed=0).selected_sensors
        return sensors, lambda y: mean + peer.predict(y - mean[sensors], noise=level)

    ranks = {min(rank, len(modes)) for rank in (count, 2 * count, 50)}
    levels = np.hypot(noise, spread * np.array([1e-3, 0.03, 0.3]))
    settings = itertools.product(["QR", "TPGR"], ranks, levels)
    return validated(build, settings, train, runs, noise, rng)


def radial_basis(train, runs, count, noise, rng):
    """Q-DEIM's sensors with cubic splines on 100 neighbours; validation sets the smoothing."""
    mean, modes = pod(train)
    sensors = qdeim(modes, count)
    size = train[:, sensors].std(0)

    def build(states, setting):
        smoothing, jitter = setting
        jitter = jitter + 1e-9 * size  # a sensor that is locally constant would be singular
        readings = states[:, sensors] + jitter * rng.normal(size=(len(states), count))
        spline = RBFInterpolator(
            readings / size, (states - mean) @ modes.T, min(100, len(states)), smoothing, "cubic"
        )
        return sensors, lambda y: mean + spline(y / size) @ modes

    settings = itertools.product([1e-10, 1e-7, 1e-5, 1e-3, 0.03, 1, 30], {0, noise})
    return validated(build, settings, train, runs, noise, rng)


def network(train, runs, count, noise, rng, steps=10_000):
    """Q-DEIM's sensors with three layers of 128, trained by Adam on noisy readings."""
    mean, modes = pod(train)
    sensors, modes = qdeim(modes, count), modes[:128]
    coordinates = (train - mean) @ modes.T
    size, spread = train[:, sensors].std(0), np.sqrt(coordinates.var(0).sum())
    widths = [count, 128, 128, 128, len(modes)]
    layers = [
        (rng.normal(size=(a, b)).astype("f4") / a**0.5, np.zeros(b, "f4"))
        for a, b in itertools.pairwise(widths)
    ]
    layers[-1] = 0 * layers[-1][0], layers[-1][1]
    data = ((train - mean)[:, sensors] / size, coordinates / spread, noise / size)
    layers = _train(layers, *(x.astype("f4") for x in data), steps, rng.integers(1 << 30))
    return sensors, lambda y: mean + spread * _forward(layers, (y - mean[sensors]) / size) @ modes


def _forward(layers, x):
    for weights, bias in layers[:-1]:
        x = jax.nn.gelu(x @ weights + bias[None])
    return x @ layers[-1][0] + layers[-1][1][None]


def _train(layers, inputs, targets, noise, steps, seed):
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, steps, 1e-3))
    rng = np.random.default_rng(seed)
    rows = rng.integers(len(inputs), size=(steps, 64))
    seen = inputs[rows] + noise * rng.normal(size=(steps, 64, len(noise))).astype("f4")

    @jax.jit
    def run(layers, targets, batches):
        def step(carry, batch):
            def loss(layers):
                return jnp.mean(((_forward(layers, batch[1]) - targets[batch[0]]) ** 2).sum(1))

            updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (layers, optimizer.init(layers)), batches)[0][0]

    return run(layers, targets, (rows, seen))


RIVALS = {"PySensors": regularised_pysensors, "RBF": radial_basis, "network": network}
