"""The base of the estimators whose items are the rows of X."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from dpptest._model.dpp import DPP


class PassThrough(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """An estimator that leaves X as it is, and so can be any step of a pipeline."""

    dpp_: DPP

    def transform(self, X: Any) -> Any:
        """Return X unchanged, having checked that it has the columns that `fit` saw."""
        check_is_fitted(self)
        checked = validate_data(self, X, accept_sparse="csr", reset=False)
        return X if sparse.issparse(X) else as_given(X, checked)

    def _forget(self) -> None:
        """Count as unfitted, so that a fit that fails leaves no mixture of old and new."""
        self.__dict__.pop("dpp_", None)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "dpp_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def as_given(X: Any, checked: np.ndarray) -> Any:
    """Return a data frame itself, for the sake of its names, and anything else as checked."""
    return X if hasattr(X, "columns") else checked
