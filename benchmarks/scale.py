"""Time against the number of items, and 4 GB of factors on two Dask workers of 1 GB each.

Run `python -m benchmarks.scale`. It writes 4.4 GB to a temporary folder and takes a few minutes.
"""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

from benchmarks.measure import duration, print_row, seconds
from dpptest import DPP, LinearStatistic

RANK, CHUNK, POINTS = 50, 100_000, np.linspace(5, 21, 100)


def written(n, folder):
    """Write Gaussian factors whose kernel has eigenvalues near ½, and return their path."""
    path = Path(folder) / f"{n}.npy"
    factors = np.lib.format.open_memmap(path, "w+", float, (n, RANK))
    rng = np.random.default_rng(0)
    for start in range(0, n, CHUNK):
        factors[start : start + CHUNK] = rng.standard_normal((CHUNK, RANK)) * (0.7 / np.sqrt(n))
    factors.flush()
    return path


def read_block(path, block_info=None):
    start, stop = block_info[None]["array-location"][0]
    return np.array(np.load(path, mmap_mode="r")[start:stop])


def cdf(factors):
    values = np.random.default_rng(1).random(len(factors))
    return LinearStatistic(DPP.from_marginal_factors(factors), values).cdf(POINTS)


def peak_gigabytes():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main():
    print_row("N", "Factors", "Time", "Per million items", "Notes", header=True)
    with tempfile.TemporaryDirectory() as folder:
        # The workers start first, so that their peak memory is their own.
        settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder}
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **settings)
        for n in (10**5, 10**6, 10**7):
            path = written(n, folder)
            mapped, time = seconds(lambda path=path: cdf(np.load(path, mmap_mode="r")), 3)
            print_row(f"{n:,}", "memory map", duration(time), duration(time * 1e6 / n), "")
        with cluster, Client(cluster) as client:
            chunks = (CHUNK,) * (n // CHUNK), (RANK,)
            factors = da.map_blocks(read_block, path, chunks=chunks, meta=np.empty((0, 0)))
            result, time = seconds(lambda: cdf(factors))
            peak = max(client.run(peak_gigabytes).values())
            notes = f"peak {peak:.2f} GB a worker; differs by {np.abs(result - mapped).max():.0e}"
            print_row(f"{n:,}", "Dask", duration(time), duration(time * 1e6 / n), notes)


if __name__ == "__main__":
    main()
