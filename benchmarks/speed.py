"""The table of speeds in docs/performance.md: ratios from one run, beside errors and memory.

Run `python -m benchmarks.speed`, or name some rows after it. It takes about four minutes. Our
times include building the `LinearStatistic`. The two sides take turns, so that both feel the same
load, and each time is a median. A baseline that draws its samples one at a time is timed on a share
of them and scaled up.
"""

import importlib.util
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.stats
from dppy.finite_dpps import FiniteDPP
from scipy.spatial.distance import cdist

from benchmarks import baselines
from benchmarks.measure import duration, peak_megabytes, print_row, seconds
from dpptest import DPP, LinearStatistic
from tests import problems
from tests.data import FOLDER
from tests.problems import COS

ROUNDS = 5


class Rival(NamedTuple):
    """A baseline that takes ``copies`` calls of ``run``, after ``setup`` seconds."""

    name: str
    run: Callable
    copies: float = 1.0
    setup: float = 0.0


def report(work, ours, repeats, error, *aims):
    """Print a row for each aim: a rival and the ratio wanted, which below 1 is a ceiling."""
    result, times, rival_times = ours(), [], []
    for _ in range(ROUNDS):
        rival_times.append([r.setup + r.copies * seconds(r.run)[1] for r, _ in aims])
        times += [seconds(ours)[1] for _ in range(repeats)]
    time = np.median(times)
    own = f"{error(result):.0e}" if error else "exact", f"{peak_megabytes(ours):.0f} MB"
    for (rival, wanted), theirs in zip(aims, np.median(rival_times, axis=0), strict=True):
        ratio = theirs / time
        if wanted and wanted < 1:
            outcome, aim = f"{1 / ratio:.1f}× its time", f"within {1 / wanted:.0f}×"
        else:
            outcome, aim = f"{ratio:,.{int(ratio < 100)}f}× faster", f"{wanted:,}×" * bool(wanted)
        aim += " (missed)" * bool(ratio < wanted)
        print_row(work, duration(time), *own, rival.name, duration(theirs), outcome, aim)


def dppy_rival(name, model, samples, setup=0.0):
    rng, drawn = np.random.RandomState(0), samples // 25
    return Rival(
        name, lambda: [model.sample_exact(random_state=rng) for _ in range(drawn)], 25, setup
    )


def cos():
    dpp, U = problems.synthetic(), problems.synthetic_factor()
    model = FiniteDPP("correlation", K_eig_dec=problems.synthetic_spectrum())
    dppy = dppy_rival("DPPy, 10⁴ samples", model, 10_000)
    # What 10⁴ samples can see at all, and a range that reaches probabilities of 1e-8.
    seen = np.linspace(*LinearStatistic(dpp, COS).ppf([1e-4, 1 - 1e-4]), 100)
    wide = np.linspace(0.5, 25, 100)

    def row(work, t, tol, repeats, against_dppy, against_recipe):
        truth = baselines.fourier_series(U, U, COS, t, 60, 400)
        recipe = Rival("the paper's recipe", lambda: baselines.paper_recipe(U, U, COS, t))
        aims = [(dppy, against_dppy), (recipe, against_recipe)]
        report(
            work,
            lambda: LinearStatistic(dpp, COS, tol=tol).cdf(t),
            repeats,
            lambda cdf: np.abs(cdf - truth).max(),
            *(aim for aim in aims if aim[1] is not None),
        )

    row("cos, CDF at 100 points, `tol=1e-7`", seen, 1e-7, 15, 1000, 50)
    row("the same, default settings", seen, None, 7, None, 20)
    row("cos into a far tail, `tol=1e-7`", wide, 1e-7, 3, 0, 0)
    report("HKPV, 10⁴ samples of cos", lambda: dpp.sample(10_000), 1, None, (dppy, 5))


def retail():
    if not FOLDER.exists():
        return
    (dpp, prices), arrays = problems.retail(), problems.retail_arrays()
    U, V = baselines.marginal_factors(arrays["Z"] @ arrays["C"], arrays["Z"])
    t, truth = (column[2::2] for column in problems.retail_reference())
    recipe = Rival("the paper's recipe", lambda: baselines.paper_recipe(U, V, prices, t))
    for work, tol, wanted in (
        ("retail, CDF at 100 points, `tol=1e-4`", 1e-4, 10),
        ("the same, default settings", None, 5),
    ):
        report(
            work,
            lambda tol=tol: LinearStatistic(dpp, prices, tol=tol).cdf(t),
            5,
            lambda cdf: np.abs(cdf - truth).max(),
            (recipe, wanted),
        )
    rng = np.random.default_rng(0)
    loop = Rival("the item-by-item loop", lambda: baselines.lu_sample(U, V, rng), 200)
    report("LU, 200 samples of retail", lambda: dpp.sample(200), 1, None, (loop, 3))


def million():
    rng = np.random.default_rng(0)
    U, values = rng.standard_normal((10**6, 50)) * 7e-4, rng.random(10**6)
    t = np.linspace(5, 21, 100)
    truth = baselines.fourier_series(U, U, values, t, 40, 24)
    report(
        "N = 10⁶, D = 50, `tol=1e-7`, model included",
        lambda: LinearStatistic(DPP.from_marginal_factors(U), values, tol=1e-7).cdf(t),
        2,
        lambda cdf: np.abs(cdf - truth).max(),
        (Rival("one product UᵀU", lambda: [U.T @ U for _ in range(4)], 1 / 4), 1 / 8),
    )


def lookups():
    y = LinearStatistic(problems.synthetic(), COS)
    observed = y.rvs(10**6, random_state=0)
    gamma = Rival("`gamma.sf`", lambda: scipy.stats.gamma.sf(observed, 12.5)), 1 / 5
    report("10⁶ p-values", lambda: y.test(observed), 1, lambda _: y.error_estimate, gamma)
    report("10⁶ draws", lambda: y.rvs(10**6), 1, lambda _: y.error_estimate, gamma)


def projection():
    if importlib.util.find_spec("ffsim") is None:
        return
    import ffsim

    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((1000, 1000)))[0]
    theirs = Rival(
        "`ffsim.sample_slater`",
        lambda: ffsim.sample_slater(1000, range(19), rotation, shots=2000),
        5,
    )
    dpp = DPP.from_marginal_factors(rotation[:, :19])
    work = "HKPV, 10⁴ samples, rank 19 of 1,000"
    report(work, lambda: dpp.sample(10_000), 1, None, (theirs, 2))


def dense():
    rng = np.random.default_rng(0)
    X, values = rng.standard_normal((3000, 8)), rng.random(3000)
    L, t = 0.056 * np.exp(-cdist(X, X, "sqeuclidean") / 4), np.linspace(34, 66, 100)
    (eigenvalues, vectors), decomposition = seconds(lambda: np.linalg.eigh(L))
    model = FiniteDPP("likelihood", L_eig_dec=(eigenvalues, vectors))
    theirs = dppy_rival("DPPy, 1,000 samples and its decomposition", model, 1000, decomposition)
    K = (vectors * (eigenvalues / (1 + eigenvalues))) @ vectors.T
    truth = baselines.dense_fourier_series(K, values, t, 70, 12)
    report(
        "dense RBF L, N = 3,000, `tol=1e-6`, model included",
        lambda: LinearStatistic(DPP.from_likelihood(L), values, tol=1e-6).cdf(t),
        1,
        lambda cdf: np.abs(cdf - truth).max(),
        (theirs, 3),
    )


ROWS = {row.__name__: row for row in (cos, retail, million, lookups, projection, dense)}

if __name__ == "__main__":
    columns = "Work", "Time", "Error", "Peak memory", "Against", "Its time", "Ratio", "Aim"
    print_row(*columns, header=True)
    for name in sys.argv[1:] or ROWS:
        ROWS[name]()
