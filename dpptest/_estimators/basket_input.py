"""Every accepted form of baskets, reduced to one 0/1 sparse matrix."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_array, validate_data

#: How many offending labels an error message quotes.
_QUOTED = 5


def item_labels(X: Any) -> np.ndarray | None:
    """Return the columns of a DataFrame or the items of ``Baskets``; None for a bare matrix."""
    labels = X.items if _is_baskets(X) else getattr(X, "columns", None)
    if labels is None:
        return None
    index = pd.Index(labels, tupleize_cols=False)
    if not index.is_unique:
        repeated = index[index.duplicated()].unique()[:_QUOTED].tolist()
        raise ValueError(f"X repeats the item labels {repeated}; give each item one column")
    return index.to_numpy(copy=True)


def check_baskets(estimator: Any, X: Any, *, reset: bool, items: Any = None) -> sparse.csr_array:
    """Validate baskets, and return them as a 0/1 matrix in which a positive entry became 1.

    Parameters
    ----------
    estimator : estimator
        Its ``n_features_in_`` and ``feature_names_in_`` are set or checked.
    X : array-like, sparse matrix or DataFrame of shape (n_baskets, n_items), or Baskets
        It is not changed, and the result shares no memory with it.
    reset : bool
        True in ``fit``, False afterwards.
    items : array-like of shape (n_items,), optional
        The model's labels. The columns of a labelled `X` are matched to them, except that a
        DataFrame must repeat ``feature_names_in_`` in order, as everywhere in scikit-learn.

    Returns
    -------
    csr_array of shape (n_baskets, n_items)
        Of type float64, with sorted indices and neither duplicates nor stored zeros.
    """
    _refuse_item_lists(X)
    labels = item_labels(X)
    has_names = hasattr(estimator, "feature_names_in_")
    align = labels is not None and items is not None
    if not _is_baskets(X) and (reset or has_names or not align):
        matrix = _presence(validate_data(estimator, X, reset=reset, accept_sparse="csr"))
        return _align(matrix, labels, items) if align else matrix
    values = X.X if _is_baskets(X) else X
    matrix = _presence(check_array(values, accept_sparse="csr", input_name="X"))
    if align:
        matrix = _align(matrix, labels, items)
    if reset or not align:
        validate_data(estimator, matrix, reset=reset, skip_check_array=True)
    return matrix


def _is_baskets(X: Any) -> bool:
    # A DataFrame has an `items` method, and an attribute `X` if a column is so named.
    return hasattr(X, "X") and hasattr(X, "items") and not hasattr(X, "columns")


def _refuse_item_lists(X: Any) -> None:
    """Point lists of unequal length, and sets, to the constructor that is meant for them."""
    if not isinstance(X, list | tuple):
        return
    lengths = {len(row) for row in X if isinstance(row, list | tuple) or np.ndim(row) == 1}
    if len(lengths) > 1 or any(isinstance(row, set | frozenset) for row in X):
        raise ValueError(
            "X must be a matrix with one column per item; "
            "for baskets given as lists of items, pass Baskets.from_lists(X)"
        )


def _presence(values: Any) -> sparse.csr_array:
    """Return the pattern of positive entries; repeated sparse entries are added first."""
    if sparse.issparse(values):
        values = values.astype(np.float64, copy=True)
        values.sum_duplicates()
    return sparse.csr_array(values > 0, dtype=np.float64)


def _align(matrix: sparse.csr_array, labels: Any, items: Any) -> sparse.csr_array:
    """Move each column to the position that its label has in `items`."""
    positions = pd.Index(items, tupleize_cols=False).get_indexer(labels)
    columns = positions[matrix.indices]
    if (columns < 0).any():
        unknown = labels[np.unique(matrix.indices[columns < 0])]
        raise ValueError(
            f"the baskets hold {len(unknown)} item(s) that the model does not know, such as "
            f"{unknown[:_QUOTED].tolist()}; drop them, or fit a model that has a column for each"
        )
    shape = (matrix.shape[0], len(items))
    return sparse.csr_array((matrix.data, columns, matrix.indptr), shape=shape).sorted_indices()
