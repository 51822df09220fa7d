"""Distributions and hypothesis tests for linear statistics of determinantal point processes."""

from dpptest._errors import AccuracyWarning, InvalidKernelError

__all__ = ["AccuracyWarning", "InvalidKernelError"]
