"""The error estimate against the true error, on generated problems whose laws are known.

Run `python -m benchmarks.accuracy [problems per family]`. With the default of 20 it takes a few
minutes, and it fails if an estimate or a proved bound is ever exceeded.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import print_row
from dpptest import AccuracyWarning, LinearStatistic
from tests.known_laws import FAMILIES, known

#: Below this an error is rounding, in the known law as much as in ours.
ROUNDING = 1e-11


def measure(family, number):
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", AccuracyWarning)
        problem = known(family, number)
        y = LinearStatistic(problem.dpp, problem.values)
        error = np.abs(y.cdf(problem.points) - problem.cdf).max()
        lower, upper = y.cdf_bounds(problem.points, width=0.02)
    holds = ((lower - 1e-13 <= problem.cdf) & (problem.cdf <= upper + 1e-13)).all()
    return error, y.error_estimate, holds, y.method == "sampling"


def summarise(name, rows):
    errors, estimates, holds, sampled = rows.T
    ratios = (estimates / errors)[errors > ROUNDING]
    spread = " / ".join(f"{x:.1f}" for x in np.quantile(ratios, [0, 0.5, 1])) if len(ratios) else ""
    failures = int((errors > estimates).sum() + (holds == 0).sum())
    counts = len(rows), len(rows) - len(ratios), int(sampled.sum())
    print_row(name, *map(str, counts), f"{np.median(errors):.0e}", spread, str(failures))
    return failures


def main(count):
    columns = (
        "Problems",
        "Exact",
        "Sampled",
        "Median error",
        "Estimate ÷ error: least / median / most",
    )
    print_row("Family", *columns, "Failures", header=True)
    results = []
    with ProcessPoolExecutor() as pool:
        for family in FAMILIES:
            results.append(np.array(list(pool.map(partial(measure, family), range(count)))))
            summarise(family, results[-1])
    return summarise("all", np.concatenate(results))


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 20))
