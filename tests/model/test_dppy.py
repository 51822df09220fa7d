"""`DPP.from_dppy`, against the definition and against DPPy's own samples."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dpptest import DPP
from tests.chisquare import LEVEL, subset_pvalue
from tests.sampling import gaussian, orthonormal
from tests.truth import likelihood_probabilities, marginal_probabilities, masks

FiniteDPP = pytest.importorskip("dppy.finite_dpps").FiniteDPP
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def linear(X, Y=None):
    return X @ (X if Y is None else Y).T


Q, FULL = orthonormal(5, 3), orthonormal(5, 5)
VALUES, ONES = np.array([0.9, 0.5, 0.3]), np.array([1 + 5e-9, 0, 1, -5e-9, 1e-9])
K, P = (Q * VALUES) @ Q.T, linear(FULL[:, [0, 2]])
FLAT, TALL = gaussian((3, 5)), gaussian((7, 5)) / 2

#: The kernel's type, whether it is a projection, its parameter, and the matrix that it stands for.
WAYS = {
    "K": ("correlation", False, {"K": K}, K),
    "K, projection": ("correlation", True, {"K": P}, P),
    "K_eig_dec": ("correlation", False, {"K_eig_dec": (VALUES, Q)}, K),
    "K_eig_dec, projection": ("correlation", True, {"K_eig_dec": (ONES, FULL)}, P),
    "A_zono": ("correlation", True, {"A_zono": FLAT}, np.linalg.pinv(FLAT) @ FLAT),
    "L": ("likelihood", False, {"L": 4 * K}, 4 * K),
    "L, projection": ("likelihood", True, {"L": P}, P),
    "L_eig_dec": ("likelihood", False, {"L_eig_dec": (4 * VALUES, Q)}, 4 * K),
    "L_eig_dec, projection": ("likelihood", True, {"L_eig_dec": (ONES, FULL)}, P),
    "L_gram_factor": ("likelihood", False, {"L_gram_factor": FLAT}, FLAT.T @ FLAT),
    "L_gram_factor, tall": ("likelihood", False, {"L_gram_factor": TALL}, TALL.T @ TALL),
    "L_eval_X_data": ("likelihood", False, {"L_eval_X_data": (linear, FLAT.T)}, FLAT.T @ FLAT),
}


def build(way):
    kind, projection, parameters, _ = WAYS[way]
    return FiniteDPP(kind, projection, **parameters)


def probabilities(dpp):
    return np.exp(dpp.log_prob(masks(5)))


@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_build_one(way, capsys):
    theirs = build(way)
    before, _ = pickle.dumps(theirs), capsys.readouterr()
    ours = probabilities(DPP.from_dppy(theirs))
    assert pickle.dumps(theirs) == before
    assert capsys.readouterr().out == ""
    kind, *_, kernel = WAYS[way]
    truth = marginal_probabilities if kind == "correlation" else likelihood_probabilities
    assert_allclose(ours, truth(kernel), atol=1e-13)

    rng = np.random.RandomState(0)
    for _ in range(800):
        theirs.sample_exact(random_state=rng)
    assert subset_pvalue([np.sort(x) for x in theirs.list_of_samples], ours) > LEVEL
    # Sampling has filled the object with derived kernels, which must not matter.
    assert_allclose(probabilities(DPP.from_dppy(theirs)), ours, atol=1e-13)


def test_fixed_size_and_labels():
    theirs, rng = build("L_gram_factor"), np.random.RandomState(0)
    for _ in range(800):
        theirs.sample_exact_k_dpp(2, random_state=rng)
    ours = DPP.from_dppy(theirs, items=list("abcde")).condition(size=2)
    assert subset_pvalue([np.sort(x) for x in theirs.list_of_samples], probabilities(ours)) > LEVEL
    assert ours.items.tolist() == list("abcde")


def test_other_objects_are_refused():
    with pytest.raises(TypeError, match="FiniteDPP; got ndarray"):
        DPP.from_dppy(K)
