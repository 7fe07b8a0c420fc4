import dataclasses
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxdeim as jd
from jaxdeim.plot.fields import canvases
from tests.references import pulse

PULSE = pulse(np.linspace(0, 1, 120))


def test_the_state_shown_was_rebuilt_without_itself():
    held = np.arange(40, 60)
    model = jd.fit(PULSE, sensors=[10, 20, 30, 40], holdout=held)
    first, _, last = jd.plot.summary(model, PULSE).axes
    row = int(first.get_title().removeprefix("Held-out snapshot "))
    assert row in held
    np.testing.assert_array_equal(first.lines[0].get_ydata(), PULSE[row])
    known = abs(model.reconstruct(PULSE[row, model.sensors]) - PULSE[row]).max()
    assert abs(last.lines[0].get_ydata()).max() > 10 * known
    assert jd.plot.summary(model, PULSE[::-1]).axes[0].get_title().startswith("Snapshot")


def test_a_model_of_the_first_format_is_drawn():
    model = jd.load(Path(__file__).parents[1] / "storage/format_1/kernel.npz")
    states = np.random.default_rng(0).random((9, *model.shape))
    assert len(jd.plot.summary(model, states).axes) >= 3


@pytest.mark.parametrize("kind", ["QuadMesh", "PolyCollection", "PathCollection"])
def test_a_field_is_drawn_on_its_grid_its_mesh_or_its_points(kind):
    at = np.indices((2, 3)).reshape(2, -1).T * [1.0, 5]
    domain = jd.Domain(at, ("lat", "lon"), ("deg", "deg"), (("u", 6),), ("K",))
    if kind == "PolyCollection":
        domain = dataclasses.replace(domain, points=at, cells=np.array([4, 0, 1, 4, 3]))
    (canvas,), ax = canvases(domain, (2, 3) if kind == "QuadMesh" else (6,)), Figure().subplots()
    assert type(canvas.draw(ax, np.arange(6.0))).__name__ == kind
    assert (canvas.title, ax.get_xlabel()) == ("u (K)", "lon (deg)")


@pytest.mark.parametrize("coordinates", [None, [0, 2]])
def test_patches_are_drawn_along_their_tangents(coordinates):
    cylinder = jd.datasets.cylinder(m=300)
    patches = jd.tangents.Patches(cylinder.snapshots, cylinder.bases, np.ones(300, bool))
    options = {"color": np.arange(300), "label": "$a^", "coordinates": coordinates}
    ax = jd.plot.patches(patches, n_patches=7, **options)
    ax.figure.draw_without_rendering()
    assert len(ax.lines) == 7
    if coordinates is None:
        corners = np.transpose(ax.lines[0].get_data_3d())[:4]
        basis = cylinder.bases[((cylinder.snapshots - corners.mean(0)) ** 2).sum(1).argmin()]
        steps = corners - corners.mean(0)
        np.testing.assert_allclose(steps @ basis.T @ basis, steps, atol=1e-9)
    with pytest.raises(ValueError, match="each of the 300 patches"):
        jd.plot.patches(patches, color=[1, 2])
