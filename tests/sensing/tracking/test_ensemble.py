"""On a linear system, the filter and the smoother against Kalman's and the RTS equations."""

import jax
import numpy as np

from jaxdeim.sensing.recovery.ensemble import MEMBERS, Filter, first_belief
from jaxdeim.sensing.recovery.filtering import filtered, observe, smoothed
from jaxdeim.sensing.recovery.next_state import learn_next_state

A, H, Q, R = 0.98 * np.array([[0.96, 0.28], [-0.28, 0.96]]), np.array([[1.0], [0.3]]), 0.1, 0.4


def exact(readings):
    mean, covariance, steps = np.zeros(2), np.eye(2), []
    for y in readings:
        gain = covariance @ H / (H.T @ covariance @ H + R**2)
        mean, covariance = mean + gain @ (y - mean @ H), covariance - gain @ H.T @ covariance
        predicted = mean @ A, A.T @ covariance @ A + Q**2 * np.eye(2)
        steps.append((mean, covariance, *predicted))
        mean, covariance = predicted
    later = [steps[-1][:2]]
    for mean, covariance, next_mean, next_covariance in steps[-2::-1]:
        gain = np.linalg.solve(next_covariance, A.T @ covariance)
        change = gain.T @ (later[0][1] - next_covariance) @ gain
        later.insert(0, (mean + (later[0][0] - next_mean) @ gain, covariance + change))
    return [tuple(map(np.array, list(zip(*x, strict=True))[:2])) for x in (steps, later)]


def test_the_moments_are_kalmans_up_to_sampling(monkeypatch):
    # Adaptive inflation departs from those equations on purpose.
    monkeypatch.setattr("jaxdeim.sensing.recovery.ensemble._WIDEST", 1)
    rng, states = np.random.default_rng(0), [np.array([1.0, 0])]
    for _ in range(149):
        states.append(states[-1] @ A + Q * rng.normal(size=2))
    readings = np.array(states) @ H + R * rng.normal(size=(150, 1))
    model = Filter(
        dynamics=jax.tree_util.Partial(lambda members, count: members @ A),
        prior=rng.normal(size=(MEMBERS, 2)),
        bounds=np.array([[-9.0, -9], [9, 9]]),
        process_noise=Q * np.eye(2),
        inflation=np.array(1.0),
        centre=np.zeros(1),
        whitening=np.eye(3) / R,
        estimate_variance=np.array(1.0),
        operator=np.c_[H, np.eye(2)],
        std_factors=np.ones(3),
        residual_variance=np.zeros(2),
    )
    observations = observe(readings, readings, np.full((150, 2), np.nan))
    moments = filtered(model, first_belief(model), observations, lambda found, _: found)
    for (mean, covariance), (right_mean, right_covariance) in zip(
        (moments[:2], smoothed(moments)), exact(readings), strict=True
    ):
        spread, right_spread = (
            np.einsum("tii->t", x) ** 0.5 for x in (covariance, right_covariance)
        )
        # The ensemble has only 64 members, and its update is not quite the optimal one.
        assert np.median(np.linalg.norm(mean - right_mean, axis=1) / right_spread) < 0.4
        assert 0.8 < np.median(spread / right_spread) < 1.4


def test_the_learnt_map_is_henons():
    def henon(states):
        return np.c_[1 - 1.4 * states[:, 0] ** 2 + states[:, 1], 0.3 * states[:, 0]]

    known, new = np.random.default_rng(0).uniform(-1, 1, (2, 300, 2))
    learnt = next(learn_next_state(known, henon(known), 8, [1e-12]))
    # The map is fitted to starts with 0.5% of noise, so it is no more exact than that.
    assert np.linalg.norm(learnt(new) - henon(new)) < 0.005 * np.linalg.norm(henon(new))
