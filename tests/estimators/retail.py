"""The Online Retail baskets, split as they were for the retail kernel."""

import numpy as np

from dpptest import read_baskets
from tests.data import data_file
from tests.problems import retail_arrays


def split():
    """Return the training and held-out baskets, with columns in the kernel's order."""
    arrays = retail_arrays()
    path = data_file("online_retail.csv.gz")
    baskets = read_baskets(path, "InvoiceNo", "StockCode", quantity="Quantity")
    column = {item: position for position, item in enumerate(baskets.items)}
    X = baskets.X[:, [column[item] for item in arrays["item"]]]
    held_out = np.isin(baskets.ids, arrays["held_out"].astype(str))
    return X[~held_out & (X.getnnz(axis=1) <= len(arrays["C"]))], X[held_out]
