"""The table of speeds in docs/performance.md: ratios from one run, beside errors and memory.

Run `python -m benchmarks.speed`, or name some rows after it. It takes about three minutes. Our
times are medians and include building the `LinearStatistic`. A baseline that draws its samples one
at a time is timed on a share of them and scaled up.
"""

import importlib.util
import sys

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


def report(work, ours, repeats, error, *rivals):
    """Print a row for each rival: (its name, its time, the ratio wanted; below 1 is a ceiling)."""
    ours()
    result, time = seconds(ours, repeats)
    own = f"{error(result):.0e}" if error else "exact", f"{peak_megabytes(ours):.0f} MB"
    for name, theirs, wanted in rivals:
        ratio = theirs / time
        if wanted < 1:
            outcome = f"{1 / ratio:.1f}× its time", f"within {1 / wanted:.0f}×"
        else:
            outcome = f"{ratio:,.{int(ratio < 100)}f}× faster", f"{wanted:,}×"
        met = "" if ratio >= wanted else " (missed)"
        print_row(work, duration(time), *own, name, duration(theirs), outcome[0], outcome[1] + met)


def dppy_seconds(model, samples, drawn):
    rng = np.random.RandomState(0)
    draws = seconds(lambda: [model.sample_exact(random_state=rng) for _ in range(drawn // 5)], 5)
    return draws[1] * 5 * samples / drawn


def cos():
    dpp, U, t = problems.synthetic(), problems.synthetic_factor(), np.linspace(4, 22, 100)
    truth = baselines.fourier_series(U, U, COS, t, 60, 400)
    model = FiniteDPP("correlation", K_eig_dec=problems.synthetic_spectrum())
    dppy = "DPPy, 10⁴ samples", dppy_seconds(model, 10_000, 2000)
    recipe = "the paper's recipe", seconds(lambda: baselines.paper_recipe(U, U, COS, t), 3)[1]
    report(
        "cos, CDF at 100 points, `tol=1e-7`",
        lambda: LinearStatistic(dpp, COS, tol=1e-7).cdf(t),
        31,
        lambda cdf: np.abs(cdf - truth).max(),
        (*dppy, 1000),
        (*recipe, 50),
    )
    report(
        "the same, default settings",
        lambda: LinearStatistic(dpp, COS).cdf(t),
        15,
        lambda cdf: np.abs(cdf - truth).max(),
        (*recipe, 20),
    )
    report("HKPV, 10⁴ samples of cos", lambda: dpp.sample(10_000), 3, None, (*dppy, 5))


def retail():
    if not FOLDER.exists():
        return
    (dpp, prices), arrays = problems.retail(), problems.retail_arrays()
    U, V = baselines.marginal_factors(arrays["Z"] @ arrays["C"], arrays["Z"])
    t, truth = (column[2::2] for column in problems.retail_reference())
    recipe = "the paper's recipe", seconds(lambda: baselines.paper_recipe(U, V, prices, t), 3)[1]
    for work, tol, wanted in (
        ("retail, CDF at 100 points, `tol=1e-4`", 1e-4, 10),
        ("the same, default settings", None, 5),
    ):
        report(
            work,
            lambda tol=tol: LinearStatistic(dpp, prices, tol=tol).cdf(t),
            7,
            lambda cdf: np.abs(cdf - truth).max(),
            (*recipe, wanted),
        )
    rng = np.random.default_rng(0)
    loop = "the item-by-item loop", 200 * seconds(lambda: baselines.lu_sample(U, V, rng), 9)[1], 3
    report("LU, 200 samples of retail", lambda: dpp.sample(200), 3, None, loop)


def million():
    rng = np.random.default_rng(0)
    U, values = rng.standard_normal((10**6, 50)) * 7e-4, rng.random(10**6)
    t = np.linspace(5, 21, 100)
    truth = baselines.fourier_series(U, U, values, t, 40, 24)
    report(
        "N = 10⁶, D = 50, `tol=1e-7`, model included",
        lambda: LinearStatistic(DPP.from_marginal_factors(U), values, tol=1e-7).cdf(t),
        5,
        lambda cdf: np.abs(cdf - truth).max(),
        ("one product UᵀU", seconds(lambda: U.T @ U, 7)[1], 1 / 8),
    )


def lookups():
    y = LinearStatistic(problems.synthetic(), COS)
    observed = y.rvs(10**6, random_state=0)
    gamma = "`gamma.sf`", seconds(lambda: scipy.stats.gamma.sf(observed, 12.5), 5)[1], 1 / 5
    report("10⁶ p-values", lambda: y.test(observed), 5, lambda _: y.error_estimate, gamma)
    report("10⁶ draws", lambda: y.rvs(10**6), 5, lambda _: y.error_estimate, gamma)


def projection():
    if importlib.util.find_spec("ffsim") is None:
        return
    import ffsim

    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((1000, 1000)))[0]
    theirs = seconds(lambda: ffsim.sample_slater(1000, range(19), rotation, shots=2000))[1]
    dpp = DPP.from_marginal_factors(rotation[:, :19])
    work = "HKPV, 10⁴ samples, rank 19 of 1,000"
    report(work, lambda: dpp.sample(10_000), 3, None, ("`ffsim.sample_slater`", 5 * theirs, 2))


def dense():
    rng = np.random.default_rng(0)
    X, values = rng.standard_normal((3000, 8)), rng.random(3000)
    L, t = 0.056 * np.exp(-cdist(X, X, "sqeuclidean") / 4), np.linspace(34, 66, 100)
    (eigenvalues, vectors), decomposition = seconds(lambda: np.linalg.eigh(L))
    model = FiniteDPP("likelihood", L_eig_dec=(eigenvalues, vectors))
    theirs = decomposition + dppy_seconds(model, 1000, 200)
    K = (vectors * (eigenvalues / (1 + eigenvalues))) @ vectors.T
    truth = baselines.dense_fourier_series(K, values, t, 70, 12)
    report(
        "dense RBF L, N = 3,000, `tol=1e-6`, model included",
        lambda: LinearStatistic(DPP.from_likelihood(L), values, tol=1e-6).cdf(t),
        3,
        lambda cdf: np.abs(cdf - truth).max(),
        ("DPPy, 1,000 samples and its decomposition", theirs, 3),
    )


ROWS = {row.__name__: row for row in (cos, retail, million, lookups, projection, dense)}

if __name__ == "__main__":
    columns = "Work", "Time", "Error", "Peak memory", "Against", "Its time", "Ratio", "Aim"
    print_row(*columns, header=True)
    for name in sys.argv[1:] or ROWS:
        ROWS[name]()
