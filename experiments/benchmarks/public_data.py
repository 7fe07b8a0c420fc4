"""The public snapshot files in the folder that JAXDEIM_DATA names, as real (m, n) arrays."""

import os
from pathlib import Path

import numpy as np

import jaxdeim as jd

FILES = {
    "airfoil": ("snapshots_p_airfoil.npy", {}),
    "KdV": ("kdv.mat", {"var": "usol", "transpose": True}),
    "Kuramoto-Sivashinsky": ("kuramoto_sivishinky.mat", {"var": "uu", "transpose": True}),
    "wake coefficients": ("vonKarman_a.dat", {"drop_columns": [0]}),
    "Burgers shock": ("burgers_shock.mat", {"var": "usol", "transpose": True}),
    "Schroedinger": ("NLS.mat", {"var": "uu", "transpose": True}),
    "Euler": ("basis_example.npy", {"transpose": True}),
    "heat": ("data_driven_heat.h5", {"var": "snapshots", "transpose": True}),
    "sea temperature": ("ostia_monthly.nc", {"var": "surface_temperature"}),
    "cyclo-octane": ("pointsCycloOctane.mat", {}),
    "Graetz": ("graetz.npz", {"var": "snapshots"}),
    "elastic block": ("elastic_block.npz", {"var": "snapshots"}),
    "walks": ("mocap35.npz", {}),
}


def available():
    """The names that `load` takes; none without the folder."""
    if "JAXDEIM_DATA" not in os.environ:
        print("JAXDEIM_DATA is not set, so the public files are left out.")
        return []
    return list(FILES)


def load(name):
    """Unmasked cells only; the parts of a complex value are two coordinates."""
    file, options = FILES[name]
    path = Path(os.environ["JAXDEIM_DATA"]) / file
    if name == "walks":  # 23 runs of 300 snapshots, end to end
        with np.load(path) as parts:
            return np.concatenate([parts[key] for key in sorted(parts)]).reshape(-1, 50)
    values = jd.read_snapshots(path, **options).values
    values = np.hstack([values.real, values.imag]) if np.iscomplexobj(values) else values
    return np.asarray(values[:, np.isfinite(values).all(0)], float)
