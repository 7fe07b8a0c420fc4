"""The accuracy of the tangent estimators, and their speed beside scikit-learn."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.manifold import SpectralEmbedding

import jaxdeim as jd
from experiments.common import best_times, hardware, header, largest_angles, row

ESTIMATORS = {
    "eigenmaps": jd.tangents.eigenmaps,
    "local PCA": lambda x, dim: jd.tangents.local_fit(x, dim, degree=1),
    "quadratic": jd.tangents.local_fit,
}


def knot(z):
    t = jnp.pi * z[0]
    return (
        jnp.stack(
            [jnp.sin(t) + 2 * jnp.sin(2 * t), jnp.cos(t) - 2 * jnp.cos(2 * t), jnp.sin(3 * t)]
        )
        / 2
    )


def torus(z):
    a, b = jnp.pi * z
    return jnp.stack(
        [(1 + 0.4 * jnp.cos(a)) * jnp.cos(b), (1 + 0.4 * jnp.cos(a)) * jnp.sin(b), 0.4 * jnp.sin(a)]
    )


def solid(z):
    return jnp.concatenate([z, jnp.sin(2 * z) * jnp.roll(z, 1), jnp.cos(2 * z)])


def sample(name, m):
    """Points and exact tangents."""
    if name == "10D surface":
        return jd.datasets.surface_10d(m=m)[:2]
    decode, dim = {"knot": (knot, 1), "torus": (torus, 2), "solid in 9D": (solid, 3)}[name]
    patches = jd.tangents.from_decoder(decode, np.random.default_rng(0).uniform(-1, 1, (m, dim)))
    return np.asarray(patches.centers), np.asarray(patches.bases)


def accuracy():
    cases = [(250, 0), (1000, 0), (4000, 0), (1000, 0.003), (1000, 0.03)]
    header(
        "manifold",
        "estimator",
        *(f"m {m}" + (f", noise {noise}" if noise else "") for m, noise in cases),
    )
    for name in ("knot", "10D surface", "torus", "solid in 9D"):
        for label, estimator in ESTIMATORS.items():
            cells = []
            for m, noise in cases:
                x, truth = sample(name, m)
                patches = estimator(
                    x + noise * np.random.default_rng(1).normal(size=x.shape), truth.shape[1]
                )
                cells.append(
                    "{:.2g} / {:.2g}".format(
                        *np.percentile(largest_angles(patches.bases, truth), [50, 99])
                    )
                )
            row(name, label, *cells)


def wide_surface(m):
    """The 10D surface, turned into 256 coordinates."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(256, 10)))[0]
    return jd.datasets.surface_10d(m=m).snapshots @ rotation.T


def speed():
    header("20,000 x 256", "SpectralEmbedding s", "eigenmaps s", "ratio", "gradient / forward")
    for dtype in (np.float64, np.float32):
        x = wide_surface(20_000).astype(dtype)
        peer = SpectralEmbedding(8, n_neighbors=13, random_state=0).fit
        forward = jax.jit(lambda x: (jd.tangents.eigenmaps(x, 2).bases[:, :, 0] ** 2).sum())
        gradient = jax.jit(jax.grad(forward))
        assert np.isfinite(forward(x)) and np.isfinite(gradient(x)).all()
        calls = (functools.partial(function, x) for function in (peer, forward, gradient))
        theirs, ours, backward = best_times(*calls, rounds=3)
        row(x.dtype, theirs, ours, ours / theirs, backward / ours)


def main():
    parts = {"accuracy": accuracy, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    for part in parser.parse_args().parts:
        parts[part]()


if __name__ == "__main__":
    main()
