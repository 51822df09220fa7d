"""Distributions and hypothesis tests for linear statistics of determinantal point processes."""

import importlib
from typing import TYPE_CHECKING, Any

from dpptest._errors import AccuracyWarning, InvalidKernelError

if TYPE_CHECKING:
    from dpptest._dpp import DPP
    from dpptest._estimators.basket_dpp import BasketDPP
    from dpptest._estimators.basket_test import BasketTest
    from dpptest._estimators.coreset import CoresetEvaluator
    from dpptest._estimators.feature_dpp import FeatureDPP
    from dpptest._estimators.gradient import GradientDiagnostics
    from dpptest._files.baskets import Baskets
    from dpptest._files.read import read_baskets
    from dpptest._methods import DeHoog, Sampling
    from dpptest._statistic import LinearStatistic

__version__ = "0.1.0"

__all__ = [
    "DPP",
    "AccuracyWarning",
    "BasketDPP",
    "BasketTest",
    "Baskets",
    "CoresetEvaluator",
    "DeHoog",
    "FeatureDPP",
    "GradientDiagnostics",
    "InvalidKernelError",
    "LinearStatistic",
    "Sampling",
    "read_baskets",
]

# These load scikit-learn or pandas, which take seconds, so they are imported on first use.
_LAZY = {
    "DPP": "_dpp",
    "LinearStatistic": "_statistic",
    "DeHoog": "_methods",
    "Sampling": "_methods",
    "BasketDPP": "_estimators.basket_dpp",
    "BasketTest": "_estimators.basket_test",
    "Baskets": "_files.baskets",
    "CoresetEvaluator": "_estimators.coreset",
    "FeatureDPP": "_estimators.feature_dpp",
    "GradientDiagnostics": "_estimators.gradient",
    "read_baskets": "_files.read",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
