"""Measure the level, power and time of BasketTest on the Online Retail baskets.

Run `python -m benchmarks.baskets`. It prints Markdown, and fails if a calibrated test misses its
level. Times are CPU seconds on one BLAS thread. The data are read from ../shared/data.
"""

import sys
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from dpptest import AccuracyWarning, BasketDPP, Baskets, BasketTest
from tests.data import FOLDER
from tests.estimators.retail import split
from tests.problems import retail

ALPHA, LEVEL_RANGE = 0.05, (0.035, 0.065)
SIMULATED = 4000
#: An anomaly has some of its items swapped for random ones among this dearest share of the shop.
DEAR_SHARE, SWAPS = 0.05, (1, 2, 4)


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def rejected(tester, splits):
    """Return the mean share rejected over pairs of baskets to fit and to test, and their time."""
    start = time.process_time()
    rate = np.mean([tester.fit(seen).test(new).reject.mean() for seen, new in splits])
    return rate, (time.process_time() - start) / len(splits)


def given_kernel(tester, held_out, simulated):
    """Print the rates of one test. If it calibrates, each half of the baskets serves the other."""
    name = "Given kernel" + ", given size" * bool(tester.given) + ", calibrated" * tester.calibrate
    if tester.calibrate:
        halves = held_out[::2], held_out[1::2]
        rate, seconds = rejected(tester, [halves, halves[::-1]])
        level, _ = rejected(tester, [(simulated[::2], simulated[1::2])])
        row(name, f"{rate:.1%}", f"{level:.1%}", "", f"{seconds:.1f} s")
    else:
        rate, seconds = rejected(tester, [(held_out, held_out)])
        real, null = map(tester.goodness_of_fit, (held_out, simulated))
        fit = f"{real.pvalue:.0e}; {null.pvalue:.2f}"
        row(name, f"{rate:.1%}", f"{null.rejection_rate:.1%}", fit, f"{seconds:.1f} s")
    return rate


def planted(baskets, prices, swaps, rng):
    """Return the baskets of at least `swaps` items, each with that many swapped for dear ones."""
    dear = np.flatnonzero(prices >= np.quantile(prices, 1 - DEAR_SHARE))
    lists = [
        [*rng.permutation(items)[swaps:], *rng.choice(np.setdiff1d(dear, items), swaps, False)]
        for items in np.split(baskets.indices, baskets.indptr[1:-1])
        if len(items) >= swaps
    ]
    return Baskets.from_lists(lists, items=range(len(prices))).X


def power(tester, training, held_out, prices):
    """Print the share of anomalies found, beside thresholds at the quantiles of past baskets."""
    rng = np.random.default_rng(0)
    sets = [held_out, *(planted(held_out, prices, swaps, rng) for swaps in SWAPS)]
    statistics = {
        "total": lambda X: X @ prices,
        "mean price": lambda X: X @ prices / X.getnnz(axis=1),
    }
    header("Rule", "Alternative", "Unchanged", *(f"{swaps} swapped" for swaps in SWAPS))
    for alternative, ends in (
        ("two-sided", (ALPHA / 2, 1 - ALPHA / 2)),
        ("greater", (0, 1 - ALPHA)),
    ):
        tester.set_params(alternative=alternative)
        row("`BasketTest`", alternative, *(f"{tester.test(X).reject.mean():.1%}" for X in sets))
        for name, of in statistics.items():
            lower, upper = np.quantile(of(training), ends)
            shares = (np.mean((of(X) < lower) | (of(X) > upper)) for X in sets)
            row(f"Quantiles of the {name}", alternative, *(f"{share:.1%}" for share in shares))


def main():
    if not FOLDER.exists():
        print("skipped: the real data are not in ../shared/data")
        return 0
    (dpp, prices), (training, held_out) = retail(), split()
    samples = dpp.sample(SIMULATED, random_state=0)
    simulated = Baskets.from_lists(samples, items=range(dpp.n_items)).X

    header("Test at 5%", "Real", "Simulated", "Goodness of fit p: real; simulated", "Fit and test")
    rates = [
        given_kernel(BasketTest(dpp, prices, given, calibrate, random_state=0), held_out, simulated)
        for calibrate in (False, True)
        for given in (None, "size")
    ]
    tester = BasketTest(BasketDPP(rank=100), prices, "size", calibrate=True, random_state=0)
    rate, seconds = rejected(tester, [(training, held_out)])
    row("Learned kernel, given size, calibrated", f"{rate:.1%}", "", "", f"{seconds:.1f} s")
    power(tester, training, held_out, prices)
    return int(not all(LEVEL_RANGE[0] <= share <= LEVEL_RANGE[1] for share in (*rates[2:], rate)))


if __name__ == "__main__":
    warnings.simplefilter("once", AccuracyWarning)
    with threadpool_limits(limits=1):
        sys.exit(main())
