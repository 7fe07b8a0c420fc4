import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdeim as jd

STORED = Path(__file__).parent / "format_1"


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("kind", ["kernel", "blend"])
def test_models_of_format_1_open_whole(kind, x64):
    expected = json.loads((STORED / f"{kind}.json").read_text())
    with jax.enable_x64(x64):
        model = jd.load(STORED / f"{kind}.npz")
        readings = np.array(expected["readings"])
        answers = (
            model.reconstruct(readings),
            model.reconstruct(readings, method="local"),
            model.std(readings),
        )
    assert type(model.recovery).__name__.lower() == kind
    assert model.sensors.tolist() == expected["sensors"]
    assert list(model.sensor_names) == expected["names"]
    assert model.report.heldout_error == expected["heldout_error"]
    for answer, name in zip(answers, ["states", "local", "std"], strict=True):
        np.testing.assert_allclose(answer, expected[name], atol=1e-9 if x64 else 2e-4)


@pytest.mark.parametrize("x64", [True, False])
def test_models_of_format_2_open_whole(x64):
    expected = json.loads((STORED / "../format_2/pulse.json").read_text())
    with jax.enable_x64(x64):
        model, readings = jd.load(STORED / "../format_2/pulse.npz"), np.array(expected["readings"])
        answers = model.reconstruct(readings), model.std(readings)
    report, printed = model.report, expected["report"]
    figures = report.heldout_error, report.unseen_error, report.linear_error
    for figure in (*figures, *report.closest_distances, report.amplification.max()):
        assert f" {figure:.3g}" in printed
    assert all(note in printed and note in str(report) for note in report.notes)
    assert model.report.coordinate_errors.tolist() == expected["coordinate_errors"]
    for answer, name in zip(answers, ["states", "std"], strict=True):
        np.testing.assert_allclose(answer, expected[name], atol=1e-9 if x64 else 2e-4)


def test_trackers_of_format_3_open_whole():
    tracker, stored = (
        f(STORED / f"../format_3/{x}.npz") for f, x in [(jd.load, "waves"), (np.load, "answers")]
    )
    series = stored["series"]
    assert tracker.report.method == "filter"
    assert tracker.model.recovery.shrinkage is not None
    answers = {
        "instant": (tracker.model.reconstruct(series[:9]), tracker.model.std(series[:9])),
        "filtered": (tracker.reconstruct(series), tracker.std(series)),
        "smoothed": tracker.smooth(series),
        "forecast": tracker.forecast(series, 4),
    }
    for name, found in answers.items():
        np.testing.assert_allclose(found, stored[name], atol=1e-6, err_msg=name)


def test_a_tracker_of_format_2_cannot_smooth():
    tracker = jd.load(STORED / "../format_2/waves.npz")
    with pytest.raises(ValueError, match="Train it again"):
        tracker.smooth(np.zeros((3, len(tracker.sensors))))


@pytest.mark.parametrize("name", ["kernel.npz", "blend.npz", "../format_2/pulse.npz"])
def test_a_round_trip_changes_nothing(name, tmp_path):
    model = jd.load(STORED / name)
    jd.save(model, tmp_path / "model")
    again = jd.load(tmp_path / "model")
    for a, b in zip(jax.tree.leaves(model), jax.tree.leaves(again), strict=True):
        np.testing.assert_array_equal(a, b)
    assert str(again.report) == str(model.report)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "model").write_text("old")

    def full_disk(stream, **_):
        stream.write(b"half")
        raise OSError("no space")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        jd.save(jd.load(STORED / "kernel.npz"), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_damaged_and_newer_files_are_refused(tmp_path):
    whole, path = (STORED / "kernel.npz").read_bytes(), tmp_path / "model.npz"
    with np.load(STORED / "kernel.npz") as archive:
        arrays = dict(archive)
    at = whole.index(arrays["modes"].tobytes()[:16])
    for content in (b"", whole[:-50], whole[:at] + b"flip" + whole[at + 4 :]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"model\.npz .*damaged"):
            jd.load(path)
    newer = json.loads(arrays["header"].tobytes()) | {"version": 4}
    for change, words in [
        ({"modes": arrays["modes"][1:]}, "wrong shape"),
        ({"header": np.frombuffer(json.dumps(newer).encode(), np.uint8)}, "version 4, newer"),
    ]:
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=words):
            jd.load(path)
