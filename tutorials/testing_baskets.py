"""Find the unusual baskets of a shop, at a rate of false alarms that can be trusted.

Run `python tutorials/testing_baskets.py` for a generated shop. Or give it the path of the Online
Retail file (Chen, Sain and Guo 2012, UCI Machine Learning Repository), which takes a few minutes.
"""

# %% Baskets are the rows of a matrix with one column per item.
import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import train_test_split

from dpptest import BasketDPP, Baskets, BasketTest, read_baskets

rng = np.random.default_rng(0)
# A notebook has arguments of its own.
if len(sys.argv) == 2 and "ipykernel" not in sys.modules:
    baskets = read_baskets(sys.argv[1], "InvoiceNo", "StockCode", "UnitPrice", "Quantity")
    prices = baskets.values
else:
    # Some shoppers hunt for bargains and some splash out, which no DPP describes well.
    prices = np.ceil(2 * rng.lognormal(1.2, 0.7, 60)) / 2
    appeal = prices ** rng.normal(-0.5, 1.0, (8000, 1))
    lists = [rng.choice(60, rng.integers(1, 9), replace=False, p=a / a.sum()) for a in appeal]
    baskets = Baskets.from_lists(lists, items=range(60))
training, rest = train_test_split(baskets.X, test_size=0.5, random_state=0)
calibration, new = train_test_split(rest, test_size=0.5, random_state=0)

# %% Learn a model, and ask whether each total is unusual for a basket of its size.
dpp = BasketDPP(random_state=0).fit(training).dpp_
tester = BasketTest(dpp, prices, given="size", random_state=0).fit(calibration)
fit = tester.goodness_of_fit(new)
print(f"The model rejects {fit.rejection_rate:.1%} of ordinary baskets at the 5% level.")
print(f"Its goodness of fit has p = {fit.pvalue:.1g}.")

# %% Calibrate it on baskets that it has not seen. Now 5% means about 5%.
tester.set_params(calibrate=True).fit(calibration)
result, fit = tester.test(new), tester.goodness_of_fit(new)
print(f"Calibrated, it rejects {fit.rejection_rate:.1%}.")

# %% A basket of five of the dearest items is caught.
dear = np.isin(np.arange(len(prices)), np.argsort(prices)[-5:])
alarm = tester.test([dear])
(lower,), (upper,) = alarm.threshold
print(f"Five dear items cost {alarm.statistic[0]:.2f}: p = {alarm.pvalue[0]:.2g}.")
print(f"Baskets of five items are accepted from {lower:.2f} to {upper:.2f}.")

# %% The thresholds follow the size, and the calibrated p-values follow the diagonal.
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
sizes, first = np.unique(new.getnnz(axis=1), return_index=True)
lower, upper = (np.maximum(ends[first], 0) for ends in result.threshold)
left.fill_between(sizes, lower, upper, color="0.87", label="accepted totals")
left.scatter(new.getnnz(axis=1), result.statistic, 8, np.where(result.reject, "C3", "0.4"))
left.set(xlabel="items in the basket", ylabel="total price", yscale="log")
left.legend(frameon=False)
fit.plot(right)
figure.savefig("testing_baskets.png", dpi=150)
plt.show()
