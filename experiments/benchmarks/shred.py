"""SHRED on one case. It runs in an environment of its own, so it imports nothing of ours.

Usage: python shred.py CASE.npz RESULT.npz
"""

import sys
import time

import numpy as np
import pyshred
import torch
from pyshred.objects.dataset import TimeSeriesDataset

LAGS = 52  # as in its authors' examples


def windows(series):
    """(runs times, LAGS, d), with zeros before a run starts."""
    padded = np.pad(series, ((0, 0), (LAGS - 1, 0), (0, 0)))
    views = np.lib.stride_tricks.sliding_window_view(padded, LAGS, axis=1)
    return torch.tensor(views.swapaxes(2, 3).reshape(-1, LAGS, series.shape[2]).astype("f4"))


def main(source, target):
    case = np.load(source)
    train, sensors, rng = case["train"], case["sensors"], np.random.default_rng(int(case["seed"]))
    torch.manual_seed(int(case["seed"]))
    start, flat = time.process_time(), train.reshape(-1, train.shape[2])
    mean, size = flat.mean(0), flat[:, sensors].std(0)
    modes = np.linalg.svd(flat - mean, full_matrices=False)[2][:64]
    targets = (flat - mean) @ modes.T
    scale = targets.std()
    seen = train[..., sensors] + case["noise"] * rng.normal(size=train[..., sensors].shape)
    inputs, outputs = windows((seen - mean[sensors]) / size), torch.tensor(targets / scale).float()
    # Every eighth stretch validates. Its loader does not shuffle, so the rest is shuffled here.
    held = np.arange(len(flat)) // 50 % 8 == 4
    parts = rng.permutation(np.flatnonzero(~held)), np.flatnonzero(held)
    network = pyshred.SHRED("LSTM", pyshred.MLP(dropout=0.0))
    network.fit(*(TimeSeriesDataset(inputs[x], outputs[x]) for x in parts), verbose=False)
    seconds = time.process_time() - start
    with torch.no_grad():
        found = network.eval()(windows((case["series"] - mean[sensors]) / size)).numpy()
    np.savez(target, states=mean + scale * found @ modes, seconds=seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
