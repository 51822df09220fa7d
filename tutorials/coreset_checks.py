"""How far off can a coreset be? The answer from one fit, without drawing any."""

# %% Fit k-means to the digits, and a sampler of 100 diverse rows beside it.
import matplotlib.pyplot as plt
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

from dpptest import CoresetEvaluator, FeatureDPP

pipeline = make_pipeline(
    PCA(4, random_state=0),
    CoresetEvaluator(FeatureDPP(size=100), KMeans(10), random_state=0),
)
X = pipeline.fit_transform(load_digits().data)
check = pipeline[-1]

# %% The error is the coreset's weighted loss over the full loss, minus 1.
print(f"95% of coresets are within {check.error_quantile(0.95):.1%} of the full loss")
print(f"{check.failure_probability(0.1):.2%} are more than 10% off")
print(f"{check.required_size(eps=0.1, delta=0.05)} rows are enough for 95% to be within 10%")

# %% Is the DPP worth it? The baselines have the same size.
print(check.summary())

# %% Draw one coreset, and train on it.
indices, weights = check.sample(random_state=0)
small = KMeans(10, n_init=10, random_state=0).fit(X[indices], sample_weight=weights)
print(f"its centres cost {small.score(X) / check.model_.score(X):.2f} times those of all the rows")

# %% The first 100 rows were not drawn from the DPP. Is their error unusual for it?
print(check.test(range(100)))

# %% The law of the error, and how it narrows with the size.
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
check.plot(left).set(title="Coresets of 100 rows", xlabel="relative error t")
check.plot_sizes([25, 50, 100, 150], ax=right).set(title="Error against size")
figure.savefig("coreset_checks.png", dpi=120)
plt.show()
