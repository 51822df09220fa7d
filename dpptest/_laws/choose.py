"""The one place where a method is chosen."""

from typing import Any

import numpy as np

from dpptest._inversion.adaptive import Goal
from dpptest._inversion.lattice import decimal_values
from dpptest._laws.base import Law
from dpptest._laws.inverted import InvertedLaw
from dpptest._model.process import Process
from dpptest._transform.total import Family, Total

#: Without a tolerance: aim for 1e-8 within about a thousand determinants of order 100, and spend
#: eight times that to get below 1e-3, where the warning starts.
DEFAULT_GOAL = Goal(target=1e-8, work=4e9, acceptable=1e-3, limit=3.2e10)

#: The floating-point operations that an explicit tolerance may take: a minute or two.
_MOST_WORK = 1e12


class Values:
    """The values of a statistic under one kernel, with the work that its sizes can share."""

    def __init__(self, process: Process, values: np.ndarray, shared: bool = False) -> None:
        self.given, self.shared = values, shared
        decimals, self.rounding = decimal_values(values)
        self.family = Family(process.kernel, decimals)

    def total(self, process: Process) -> Total:
        return Total.of(process, self.family.on(process.kernel))


def inverted_law(process: Process, values: Values, tol: float | None) -> InvertedLaw:
    """Return the law by the default method."""
    goal = DEFAULT_GOAL if tol is None else Goal(tol, DEFAULT_GOAL.work, tol, _MOST_WORK)
    shared = values.shared and process.size is not None
    return InvertedLaw(values.total(process), goal, values.rounding, shared)


def choose_law(process: Process, values: Values, method: Any, tol: float | None) -> Law:
    """Return the law by the method asked for."""
    return inverted_law(process, values, tol)
