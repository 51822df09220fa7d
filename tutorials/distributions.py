"""The distribution of a sum over a DPP's sample, with the calls of scipy.stats."""

# %% A DPP spreads its points over a square. Each point has a value, and Y is a sample's total.
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from dpptest import DPP, LinearStatistic

rng = np.random.default_rng(0)
points = rng.random((100, 2))
squared_distances = ((points[:, None] - points) ** 2).sum(axis=2)
dpp = DPP.from_likelihood(np.exp(-squared_distances / 0.1))
values = rng.exponential(size=100)
y = LinearStatistic(dpp, values)
print(y)

# %% It is a frozen distribution. No set of points is drawn, not even by `rvs`.
print(f"mean {y.mean():.3f}, standard deviation {y.std():.3f}, median {y.median():.3f}")
print("P(Y <= 10, 15, 20) =", y.cdf([10, 15, 20]))
print("95% of totals lie from {:.2f} to {:.2f}".format(*y.interval(0.95)))
print("five draws:", y.rvs(5, random_state=0))

# %% Test some observed totals. The last p-value is far beyond the reach of sampling.
observed = [9.0, 14.0, 19.0, 29.0, 60.0]
result = y.test(observed)
print(result)
print("p-values:", result.pvalue)

# %% A conditioned model has the same methods. Here is the k-DPP, with the first point forced in.
given = LinearStatistic(dpp.condition(size=15, include=[0]), values)
print(f"given that, P(Y > 29) goes from {y.sf(29):.2g} to {given.sf(29):.2g}")

# %% Three ways to check an answer: an estimate, a proof, and exact samples.
print(f"the error of cdf is estimated at {y.error_estimate:.1g}")
print("P(Y <= 15) is proved to be from {:.4f} to {:.4f}".format(*y.cdf_bounds(15)))
check = y.validate(n_samples=1000, random_state=0)
print(check)

# %% The law with the test's thresholds, the samples around it, and its upper tail.
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
y.plot(left, observed[:-1]).set(title="Thresholds of the 5% test")
check.plot(middle).set(title="Checked against exact samples")
t = np.linspace(0, 60, 200)
right.semilogy(t, y.sf(t), label="computed")
right.semilogy(t, norm.sf(t, y.mean(), y.std()), "--", color="0.4", label="normal approximation")
right.axhspan(1e-4, 1, color="0.87", label="reach of 10,000 samples")
right.set(title="The upper tail", xlabel="t", ylabel="P(Y > t)", xlim=(0, 60), ylim=(1e-16, 2))
right.legend(frameon=False, loc="lower left")
figure.savefig("distributions.png", dpi=100)
plt.show()
