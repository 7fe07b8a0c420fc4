"""`fit` as a scikit-learn feature selector, with PySensors' names too."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdeim.core.extras import require
from jaxdeim.core.types import PerCoordinate
from jaxdeim.sensing.fitting.fit import fit
from jaxdeim.sensing.model.matching import in_order_of

require("sklearn", "sklearn", "jaxdeim.sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["SensorSelector"]


class SensorSelector(SelectorMixin, BaseEstimator):
    """Keeps the sensors' columns, in rising order, and rebuilds the others from them.

    `n_sensors`, `dim`, `noise` and `seed` are those of `jaxdeim.fit`, and `options` is a dict of
    any others. After `fit`, `model_` is the `jaxdeim.Model`.
    """

    def __init__(
        self,
        n_sensors: int | None = None,
        *,
        dim: int | None = None,
        noise: PerCoordinate | None = None,
        seed: int = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.n_sensors, self.dim, self.noise = n_sensors, dim, noise
        self.seed, self.options = seed, options

    def fit(self, X: ArrayLike, y: None = None) -> "SensorSelector":
        """Choose sensors for the snapshots in the rows of X."""
        states = validate_data(
            self, X, ensure_min_samples=2, ensure_min_features=self.n_sensors or 1
        )
        named = {name: value for name, value in self.get_params().items() if name != "options"}
        self.model_ = fit(states, **named, **self.options or {})
        return self

    @property
    def selected_sensors(self) -> np.ndarray:
        """The sensors, in the order that `transform` gives and `predict` takes."""
        return self.get_support(indices=True)

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """States from rows of readings."""
        count, readings = len(self.selected_sensors), check_array(self._by_name(X))
        if readings.shape[1] != count:
            raise ValueError(
                f"X has {readings.shape[1]} features, but the selector has {count} sensors."
            )
        order = np.argsort(np.argsort(self.model_.sensors))
        return np.array(self.model_.reconstruct(readings[:, order]))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """States from readings, as in PySensors; given whole states, from their sensors."""
        count = len(self.selected_sensors)
        if (X if hasattr(X, "shape") else np.asarray(X)).shape == (count,):
            return self.inverse_transform(np.asarray(self._by_name(X))[None])[0]
        whole = check_array(X).shape[1] != count or count == self.n_features_in_
        return self.inverse_transform(self._read(X) if whole else X)

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Minus the RMS error of the states rebuilt from their sensors, as in PySensors."""
        rebuilt = self.inverse_transform(self._read(X))
        return -float(np.sqrt(np.mean((rebuilt - check_array(X)) ** 2)))

    def _by_name(self, readings: ArrayLike) -> ArrayLike:
        """Labelled readings in the order of the sensors, if the snapshots had names."""
        if not hasattr(self, "feature_names_in_"):
            return readings
        return in_order_of(readings, self.selected_sensors, list(self.feature_names_in_))

    def _read(self, X: ArrayLike) -> np.ndarray:
        return validate_data(self, X, reset=False)[:, self.selected_sensors]

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.model_.sensors)
