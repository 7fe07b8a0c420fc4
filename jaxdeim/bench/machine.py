"""The device that is present, and how large a job suits it."""

import math
import os
import platform

import jax
import jax.numpy as jnp

from jaxdeim import __version__
from jaxdeim.bench.measuring import seconds_to_read
from jaxdeim.core.streaming import device_room, host_memory

SMALL = 1 << 24  # entries of the largest input, without --large
_SHARE_OF_MEMORY = 1 / 3
_LONGEST_READ = 0.012  # s; on a CPU the time runs out long before the memory does


def describe_machine() -> dict[str, object]:
    """The versions and the hardware, and the most float32 `entries` that an input should have."""
    device, free = jax.devices()[0], min(device_room(), default=host_memory())
    room = _SHARE_OF_MEMORY * free / 4
    probe = jnp.ones((1024, int(min(room, 1 << 27)) // 1024), jnp.float32)
    entries_a_second = probe.size / seconds_to_read(probe)
    return {
        "jaxdeim": __version__,
        "jax": jax.__version__,
        "platform": device.platform,
        "device": device.device_kind,
        "free_bytes": free,
        "host": platform.machine(),
        "cores": os.cpu_count(),
        # A power of two, so that one machine gets the same jobs from run to run.
        "entries": 1 << int(math.log2(min(room, _LONGEST_READ * entries_a_second))),
    }
