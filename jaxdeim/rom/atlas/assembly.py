"""From the snapshots to an atlas: a cover, its local bases, and the reduced equations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdeim.linalg.products import ulp
from jaxdeim.linalg.sampling import evenly
from jaxdeim.rom.atlas.bases import LocalBases, local_bases
from jaxdeim.rom.atlas.cover import Cover, choose_cover
from jaxdeim.rom.atlas.equations import on_stencils
from jaxdeim.rom.atlas.fields import ROUND_OFF
from jaxdeim.rom.atlas.mass import Mass
from jaxdeim.rom.atlas.patches import AffinePatches
from jaxdeim.rom.atlas.runs import Runs
from jaxdeim.rom.atlas.sketching import Sketch

# A direction that varies by less than this share of the projection error is dropped.
_NEGLIGIBLE = 0.02
_LANDMARKS = 256
_LANDMARK_ENTRIES = 8192


class Covered(NamedTuple):
    """Some runs, and the patches that cover them. All lengths are in the units of `runs.scale`."""

    runs: Runs
    sketch: np.ndarray  # (m, width) of the snapshots
    cover: Cover
    local: LocalBases
    spread: float  # the RMS distance of the snapshots from their mean
    projection_error: float  # and from their patches
    round_off: float  # of one snapshot

    def coordinates(self, k: int, rows: np.ndarray) -> np.ndarray:
        """(rows, r) of some snapshots in patch k."""
        return self.local.coordinates(k, self.sketch[rows])

    def patches(self, points: np.ndarray) -> AffinePatches:
        """With the snapshots by which `encode` chooses among them, at some of these entries."""
        runs, cover, local, sensors = self.runs, self.cover, self.local, np.unique(points)
        sensors = evenly(sensors, min(len(sensors), _LANDMARK_ENTRIES))
        firsts = np.flatnonzero(np.diff(runs.run_of_row, prepend=-1))
        each = _LANDMARKS // len(cover.members)
        interiors = [np.flatnonzero(cover.owners == k) for k in range(len(cover.members))]
        rows = np.unique(np.r_[firsts, *(evenly(interior, each) for interior in interiors)])
        owners, landmarks = (
            cover.owners[rows],
            np.empty((len(rows), len(sensors)), runs.layout.real),
        )
        stencils = np.broadcast_to(sensors, (len(interiors), len(sensors)))
        centres, bases = map(np.asarray, on_stencils(local.centres, local.bases, stencils))
        for k, (centre, basis) in enumerate(zip(centres, bases, strict=True)):
            landmarks[owners == k] = centre + self.coordinates(k, rows[owners == k]) @ basis
        arrays = runs.scale, local.centres, local.bases, sensors, landmarks, owners.astype(np.int32)
        return AffinePatches._make([*map(jnp.asarray, arrays), local.mass_bases])


def cover_runs(
    runs: Runs, sketch: Sketch, accuracy: float, one_patch: bool, mass: Mass | None, seed: int
) -> Covered:
    """With patches that miss the snapshots by this share of their spread, or by round-off."""
    rows = sketch.rows
    spread, size = (np.linalg.norm(x) / np.sqrt(len(x)) for x in (rows - rows.mean(0), rows))
    round_off = float(ROUND_OFF * ulp(runs.scale) * size)
    projection_error = max(accuracy * float(spread), round_off)
    cover = choose_cover(sketch, runs.run_of_row, projection_error, one_patch, seed)
    local = local_bases(runs, sketch, cover, _NEGLIGIBLE * projection_error, mass)
    return Covered(runs, rows, cover, local, float(spread), projection_error, round_off)
