"""The share of baskets that a test rejects, against its level."""

from typing import Any

import numpy as np

from dpptest._plots.law import axes

#: The levels run from the first of these, or from where five baskets are expected, up to 1.
_LOWEST_LEVEL, _EXPECTED = 1e-3, 5

_POINTS, _CONFIDENCE = 400, 0.95


def plot_calibration(pvalues: dict[str, np.ndarray], alpha: float, ax: Any = None) -> Any:
    """Draw the distribution function of each named set of p-values, on logarithmic axes.

    Uniform p-values follow the diagonal, and at any one level stay in the band 95% of the time.
    """
    from scipy.stats import binom

    ax, n = axes(ax), max(map(len, pvalues.values()))
    lowest = min(max(_LOWEST_LEVEL, _EXPECTED / n), alpha / 5)
    levels = np.union1d(np.geomspace(lowest, 1, _POINTS), [alpha])
    lower, upper = np.divide(binom.interval(_CONFIDENCE, n, levels), n)
    band = f"uniform p-values, {_CONFIDENCE:.0%} band"
    ax.fill_between(levels, lower.clip(lowest / 2), upper, color="0.87", linewidth=0, label=band)
    ax.plot(levels, levels, color="0.5", linewidth=1)
    for (name, some), color in zip(pvalues.items(), ("C0", "C2"), strict=False):
        shares = np.searchsorted(np.sort(some), levels, side="right") / len(some)
        label = f"{name}: {np.mean(some <= alpha):.1%} at α = {alpha:g}"
        ax.plot(levels, shares.clip(lowest / 2), color=color, label=label)
    ax.axvline(alpha, color="C3", linestyle="--", linewidth=1)
    ax.set(xscale="log", yscale="log", xlim=(lowest, 1), ylim=(lowest, 1))
    ax.set(xlabel="level", ylabel="share of baskets rejected")
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.legend(loc="lower right", framealpha=1, edgecolor="none")
    return ax
