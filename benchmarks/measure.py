"""Timing, peak memory and tables, for the benchmarks."""

import time
import tracemalloc

import numpy as np


def seconds(function, repeats=1):
    """Return the function's result and its median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))


def peak_megabytes(function):
    """Return the most memory that one more call allocates, beyond its inputs."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def duration(value):
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"


def print_row(*cells, header=False):
    print("| " + " | ".join(cells) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells))
