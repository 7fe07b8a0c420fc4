"""Running a measurement in a fresh process, where nothing is compiled or allocated yet."""

import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import psutil


def run_isolated(function, *args, mapped=True):
    """`function(*args)` and the process's peak resident GB; mapped files count if `mapped`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_watched, function, args, mapped).result()


def _watched(function, args, mapped):
    jax.config.update("jax_enable_x64", True)
    process, peak = psutil.Process(), [0]

    def watch():
        while True:
            memory = process.memory_info()
            peak[0] = max(peak[0], memory.rss - (0 if mapped else getattr(memory, "shared", 0)))
            time.sleep(0.005)

    threading.Thread(target=watch, daemon=True).start()
    return function(*args), peak[0] / 1e9
