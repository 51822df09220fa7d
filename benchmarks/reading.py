"""Check that ten times the order lines cost about ten times as much to read.

Run `python benchmarks/reading.py`. Baskets and items both grow with the rows.
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from dpptest import read_baskets

ROWS = 50_000
# Linear cost gives 10 and quadratic cost 100; larger tables fit the processor's caches less well.
MAX_RATIO = 15


def write_orders(path, n_rows):
    rng = np.random.default_rng(0)
    orders = {
        "order": np.sort(rng.integers(n_rows // 20, size=n_rows)),
        "item": np.char.add("SKU", rng.integers(n_rows // 100, size=n_rows).astype(str)),
        "description": "a mug, large and white",
        "quantity": rng.integers(-1, 30, size=n_rows),
        "price": rng.integers(1, n_rows // 100, size=n_rows) / 100,
    }
    pd.DataFrame(orders).to_csv(path, index=False)


def cost(path):
    """Return the least CPU time of three readings, and the peak memory of a fourth."""
    columns = "order", "item", "price", "quantity"
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read_baskets(path, *columns)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    read_baskets(path, *columns)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(seconds), peak])


def main():
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "orders.csv"
        for n_rows in (ROWS, 10 * ROWS):
            write_orders(path, n_rows)
            costs.append(cost(path))
            print(f"{n_rows:>9,} rows: {costs[-1][0]:.2f} s, {costs[-1][1] / 1e6:.0f} MB")
    ratios = costs[1] / costs[0]
    print(f"ten times the rows: {ratios[0]:.1f} times the time, {ratios[1]:.1f} times the memory")
    return int(ratios.max() > MAX_RATIO)


if __name__ == "__main__":
    sys.exit(main())
