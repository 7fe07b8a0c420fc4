"""The jobs by name. Each is made from the number of entries that the largest input may have."""

from collections.abc import Callable
from functools import partial

from jaxdeim.bench import factoring, manifolds, solving
from jaxdeim.bench.measuring import Job
from jaxdeim.tangents import eigenmaps, local_fit

_GAMMAS = {"1/K": 1 / factoring.K, "0.5": 0.5, "2": 2.0, "10": 10.0}

JOBS: dict[str, Callable[[int], Job]] = {
    **{
        f"simpqr, {method}, gamma {label}": partial(
            factoring.simpqr_job, gamma=gamma, method=method
        )
        for method in ("pruned", "sort")
        for label, gamma in _GAMMAS.items()
    },
    "simpqr of a streamed file": factoring.streamed_job,
    "qdeim": factoring.qdeim_job,
    "pod": factoring.pod_job,
    # These limits are twice the errors of the methods themselves on the fewest snapshots.
    "local_fit": partial(manifolds.tangents_job, estimator=local_fit, limit=0.4),
    "eigenmaps": partial(manifolds.tangents_job, estimator=eigenmaps, limit=5.0),
    "gradient of local_fit": partial(manifolds.gradient_job, estimator=local_fit),
    "gradient of eigenmaps": partial(manifolds.gradient_job, estimator=eigenmaps),
    "nldeim": manifolds.nldeim_job,
    "fit": manifolds.fit_job,
    "a batch of ROM solves": solving.rom_job,
}
QUICK = [
    "simpqr, pruned, gamma 1/K",
    "simpqr, pruned, gamma 2",
    "local_fit",
    "eigenmaps",
    "gradient of local_fit",
    "fit",
]
