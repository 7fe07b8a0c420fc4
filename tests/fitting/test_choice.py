import numpy as np

import jaxdeim as jd
from jaxdeim.fitting.splits import ends


def test_an_arc_has_two_ends_and_a_circle_none():
    def arc(turn):
        angle = np.linspace(0, 2 * np.pi * turn, 100, endpoint=False)
        return np.stack([np.cos(angle), np.sin(angle)], 1)

    assert sorted(ends(arc(0.7))) == [0, 99]
    assert not len(ends(arc(1)))


def test_the_search_escapes_sensors_that_only_a_rough_recovery_suits(data):
    # On these Euler states the proposals validate several times worse than the best sets.
    states = jd.read_snapshots(data / "basis_example.npy", transpose=True).values
    held = np.arange(len(states)) % 5 == 1
    train, test = states[~held], states[held]
    linear = jd.qdeim(np.linalg.svd(train - train.mean(0), full_matrices=False)[2][:3])
    ours, theirs = (
        np.linalg.norm(model.reconstruct(test[:, model.sensors]) - test)
        for model in (jd.fit(train, n_sensors=3), jd.fit(train, sensors=linear))
    )
    assert ours < theirs / 2
