"""One of two processes that share an array. The second dies before the last jobs."""

import os
import sys
import tempfile
import time

import jax
import numpy as np

import jaxdeim as jd
from jaxdeim.core import sharding
from jaxdeim.core.sharding import to_host
from tests.core.test_scaling import BASES, GAMMAS, STATES

if __name__ == "__main__":
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(
        address,
        2,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,
    )
    bases = jd.shard(BASES)
    results = [jd.simpqr(bases, gamma=gamma, eps=1e-5, method="pruned") for gamma in GAMMAS]
    print("pivots", [np.asarray(f.pivots).tolist() for f in results], flush=True)
    streamed = jd.simpqr(jd.shard(BASES, stream=True), gamma=GAMMAS[1], eps=1e-5, method="pruned")
    print("streamed", to_host(streamed.pivots).tolist(), flush=True)
    model = jd.fit(jd.shard(STATES), n_sensors=3)
    rebuilt = to_host(model.reconstruct(STATES[:, model.sensors]))[:, :45]
    print("fit rebuilds", abs(rebuilt - STATES).max() < 1e-2, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        jd.save(model, f"{folder}/m")
        same = np.array_equal(jd.load(f"{folder}/m").modes, to_host(model.modes))
        print("saved", same, flush=True)
        if rank == 0:
            sharding.TIMEOUT_SECONDS = 1
            try:
                jd.save(model, f"{folder}/alone")
            except RuntimeError as error:
                print(error, flush=True)
    if rank == 1:
        time.sleep(8)
        os._exit(9)
    print("survived", jd.simpqr(bases, method="pruned").sensors)
