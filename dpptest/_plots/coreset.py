"""A coreset's error against its size, beside that of uniform sampling."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dpptest._plots.law import axes

#: With more sizes than this, the axis keeps its own ticks.
_MOST_TICKS = 10


def plot_sizes(
    sizes: Sequence[int], errors_at: Callable[[int], tuple[float, float]], q: float, ax: Any = None
) -> Any:
    """Draw the two errors that ``errors_at`` gives, the DPP's and uniform sampling's.

    The axes are logarithmic, so a slope is a rate of convergence, unless some error is 0.
    """
    # A missing matplotlib is reported before the work is done.
    ax = axes(ax)
    from matplotlib import ticker

    own, uniform = np.transpose([errors_at(size) for size in sizes])
    ax.plot(sizes, own, "o-", color="C0", label="DPP")
    ax.plot(sizes, uniform, "s--", color="0.45", label="independent uniform draws")
    ax.set(xscale="log", xlabel="rows in the coreset")
    ax.set_ylabel(f"{100 * q:g}% quantile of the absolute relative error")
    if min(own.min(), uniform.min()) > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 3, 5, 7)))
    if len(sizes) <= _MOST_TICKS:
        ax.set_xticks(sizes)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_major_formatter(lambda error, _: f"{100 * error:.3g}%")
    ax.minorticks_off()
    ax.grid(color="0.92")
    ax.legend(frameon=False)
    return ax
