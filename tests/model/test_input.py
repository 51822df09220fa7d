"""What `DPP` accepts and refuses as arguments, and what it does with the caller's arrays."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from dpptest import DPP
from tests.sampling import orthonormal
from tests.truth import KINDS, likelihood_probabilities, marginal_probabilities, masks, seeded

K = np.array([[0.5, 0.25, 0], [0.25, 0.5, 0.125], [0, 0.125, 0.25]])
MATRICES = [DPP.from_marginal, DPP.from_likelihood]
FACTORS = [DPP.from_marginal_factors, DPP.from_likelihood_factors]
SHOP = DPP.from_marginal(K, items=["tea", "jam", "bun"])


def probabilities(dpp):
    return np.exp(dpp.log_prob(masks(dpp.n_items)))


@pytest.mark.parametrize("build", MATRICES + FACTORS)
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([[0.5, np.nan], [0, 0.5]], r"NaN or inf; got nan at \(0, 1\)"),
        ([[np.inf, 0], [0, 0.5]], "NaN or inf"),
        (scipy.sparse.csr_array([[np.nan]]), "NaN or inf"),
        (np.ma.masked_equal(K, 0), "masked"),
        ([0.5, 0.5], r"shape \(2,\)"),
        (0.5, r"shape \(\)"),
        (np.zeros((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (np.zeros((0, 0)), r"shape \(0, 0\)"),
        ([[0.5, 0], [0.5]], "rectangular"),
        ([["0.5"]], "must hold numbers"),
        (np.full((2, 2), 1e308), "overflow"),
    ],
)
def test_malformed_kernel(build, bad, message):
    with pytest.raises(ValueError, match=message):
        build(bad)


def test_mismatched_shapes():
    with pytest.raises(ValueError, match=r"square.*from_likelihood_factors"):
        DPP.from_likelihood(np.ones((5, 2)))
    with pytest.raises(ValueError, match=r"same shape; got \(5, 2\) and \(2, 5\)"):
        DPP.from_likelihood_factors(np.ones((5, 2)), np.ones((2, 5)))
    with pytest.raises(TypeError, match="from_marginal"):
        DPP(K, None)


@pytest.mark.parametrize(
    ("values", "s", "message"),
    [
        ([1, 2], 1, "one entry per item"),
        ([[1, 2, 3]], 1, "one entry per item"),
        ([1, np.nan, 3], 1, "values must be finite"),
        ([1, 2, 3], np.inf, "s must be finite"),
        (pd.Series({"tea": 1, "jam": 2, "egg": 3}), 1, r"lacks 1 of them.*'bun'"),
    ],
)
def test_malformed_values(values, s, message):
    with pytest.raises(ValueError, match=message):
        SHOP.laplace(values, s)


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.float32,
        np.complex128,
        lambda x: x.astype(">f8"),
        lambda x: x.astype(object),
        lambda x: pd.DataFrame(x).astype("Float64"),
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        scipy.sparse.dia_array,
    ],
)
def test_forms_of_a_kernel(form):
    expected = [marginal_probabilities(K), likelihood_probabilities(K)]
    expected += [marginal_probabilities(K @ K), likelihood_probabilities(K @ K)]
    for build, truth in zip(MATRICES + FACTORS, expected, strict=True):
        assert_allclose(probabilities(build(form(K))), truth, atol=1e-14)


@pytest.mark.parametrize("dtype", [bool, np.uint8, int])
def test_integer_kernels_do_not_wrap_around(dtype):
    L = np.array([[200, 100], [100, 200]]).astype(dtype)
    for form in (np.array, scipy.sparse.csr_array):
        assert_allclose(
            probabilities(DPP.from_likelihood(form(L))),
            likelihood_probabilities(1.0 * L),
            atol=1e-14,
        )
    square = 1.0 * L @ L
    assert_allclose(
        probabilities(DPP.from_likelihood_factors(L)), likelihood_probabilities(square), atol=1e-13
    )


@pytest.mark.parametrize(
    ("build", "kernel", "chances"),
    [
        (DPP.from_marginal, [[0.3]], [0.3]),
        (DPP.from_likelihood, [[3]], [0.75]),
        (DPP.from_marginal, np.zeros((3, 3)), [0, 0, 0]),
        (DPP.from_marginal, np.eye(3, dtype=int), [1, 1, 1]),
        (DPP.from_marginal, orthonormal(3, 3) @ orthonormal(3, 3).T, [1, 1, 1]),
        (DPP.from_marginal, [[-4e-16, 1e-16], [1e-16, 0]], [0, 0]),
        (DPP.from_marginal_factors, np.zeros((3, 0)), [0, 0, 0]),
        (DPP.from_marginal_factors, np.zeros((3, 2)), [0, 0, 0]),
        (DPP.from_likelihood_factors, [[1, 1, 1, 0, 0], [0, 0, 0, 1, 0]], [0.75, 0.5]),
    ],
)
def test_degenerate_kernels(build, kernel, chances):
    dpp, chances = build(kernel), np.array(chances)
    assert_allclose(dpp.inclusion_probabilities(), chances, atol=1e-14)
    assert dpp.laplace(np.zeros(len(chances)), 3.0) == pytest.approx(1, abs=1e-14)
    for scale in (1, 1e-12, 1e12):
        transform = dpp.laplace(np.full(len(chances), scale), 1 / scale)
        assert transform == pytest.approx(np.prod(1 - chances + chances / np.e), abs=1e-14)


@pytest.mark.parametrize("build", MATRICES + FACTORS)
@pytest.mark.parametrize("twist", [0, 1])
@pytest.mark.parametrize("rank", [2, 6])
@pytest.mark.parametrize("order", "CF")
def test_caller_keeps_its_arrays(build, twist, rank, order):
    V = orthonormal(6, rank) * np.linspace(0.4, 0.7, rank)
    U = V @ (np.eye(rank) + twist * (np.eye(rank, k=1) - np.eye(rank, k=-1)) / 4)
    given = [U @ V.T] if build in MATRICES else [U, V]
    arrays, items = [np.array(x, order=order) for x in given], np.arange(10, 16)
    dpp, twin = build(*arrays, items=items), build(*given)
    for array, original in zip(arrays, given, strict=True):
        assert_array_equal(array, original)
        array[:] = np.nan
    items[:] = 0
    dpp.inclusion_probabilities()[:] = 7
    assert_allclose(probabilities(dpp), probabilities(twin), atol=1e-14)
    assert_allclose(dpp.inclusion_probabilities(), twin.inclusion_probabilities())
    assert dpp.items.tolist() == list(range(10, 16))
    assert not dpp.items.flags.writeable


def test_caller_keeps_its_sparse_matrix():
    parts = np.array([0.25, 0.0, 0.25, 0.5]), np.array([0, 1, 0, 1]), np.array([0, 3, 4])
    matrix = scipy.sparse.csr_array(tuple(part.copy() for part in parts))
    dpp = DPP.from_marginal(matrix)
    dpp.log_prob(matrix)
    assert_array_equal(matrix.data, parts[0])
    matrix.data[:] = 9
    assert_allclose(dpp.inclusion_probabilities(), [0.5, 0.5])


def test_ways_to_name_a_subset():
    expected = np.log(marginal_probabilities(K)[0b101])
    mask = pd.Series([True, True, False], index=["bun", "tea", "jam"])
    for one in (["bun", "tea"], {"tea", "bun"}, [0, 2], np.array([2, 0]), ["tea", 2], mask):
        assert SHOP.log_prob(one) == pytest.approx(expected)
        assert SHOP.log_prob([one]) == pytest.approx([expected])
    for rows in (mask.to_frame().T * 3, scipy.sparse.csr_array([[2, 0, 1]]), [mask.to_dict()]):
        assert SHOP.log_prob(rows) == pytest.approx([expected])
    assert SHOP.log_prob(np.array([], dtype=int)) == SHOP.log_prob([[]])[0]
    assert SHOP.log_prob([]).shape == (0,)


def test_labels():
    frame = pd.DataFrame(K, index=[2, 0, 1], columns=[2, 0, 1])
    dpp = DPP.from_marginal(frame)
    assert dpp.items.tolist() == [2, 0, 1]
    assert dpp.condition(include=[2]).inclusion_probabilities()[0] == 1
    assert dpp.laplace(pd.Series([5, 6, 7]), 1) == dpp.laplace([7, 5, 6], 1)
    assert DPP.from_likelihood_factors(K, frame).items.tolist() == [2, 0, 1]
    pairs = DPP.from_marginal(K, items=[(0, 1), (0, 2), (1, 2)])
    assert pairs.log_prob([(0, 1)]) == SHOP.log_prob(["tea"])
    assert pairs.condition(include=(1, 2)).inclusion_probabilities()[2] == 1


FRAME = pd.DataFrame(K, index=list("abc"), columns=list("abc"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DPP.from_marginal(K, items=["a", "b"]), "3 labels; got 2"),
        (lambda: DPP.from_marginal(K, items=["a", "b", "a"]), "'a' appears twice"),
        (lambda: DPP.from_marginal(K, items=[1.0, np.nan, 2.0]), "NaN"),
        (lambda: DPP.from_marginal(K, items={1, 2, 3}), "sequence"),
        (lambda: DPP.from_marginal(K, items=np.array(3)), "sequence"),
        (lambda: DPP.from_marginal(FRAME[list("cba")]), "another order"),
        (lambda: DPP.from_marginal(FRAME, items=list("cba")), "another order"),
        (lambda: DPP.from_likelihood_factors(FRAME, FRAME[::-1]), "same index"),
        (lambda: DPP.from_likelihood_factors(FRAME, FRAME[list("cba")]), "different orders"),
        (lambda: SHOP.log_prob([["egg"]]), "unknown label 'egg'"),
        (lambda: SHOP.log_prob([[-1]]), "from 0 to 2"),
        (lambda: SHOP.log_prob([[1, 0, 1]]), "twice.*pass booleans"),
        (lambda: SHOP.log_prob([[True, False]]), "needs 3 entries"),
        (lambda: SHOP.log_prob(pd.DataFrame([[1, np.nan, 0]])), "NaN"),
        (lambda: SHOP.condition(exclude=["egg"]), "exclude holds the unknown label"),
        (lambda: SHOP.condition(size=1.5), "size must be an integer"),
        (lambda: SHOP.condition(nonempty="no"), "True or False"),
        (lambda: DPP.from_marginal(K, items=[10, 20, 30]).condition([0]), "unknown label 0"),
    ],
)
def test_bad_labels_and_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ({"include": [0], "exclude": [0]}, "both included and excluded"),
        ({"include": [0, 2], "size": 1}, "more than size=1"),
        ({"size": -1}, "negative"),
        ({"size": 4}, "from 1 to 3.*never 4"),
        ({"size": 0}, "never 0"),
        ({"include": [0, 1]}, r"no sample holds \[0, 1\]"),
        ({"include": [4]}, r"no sample holds \[4\]"),
        ({"exclude": [0, 1]}, r"no sample lacks \[0, 1\]"),
        ({"exclude": [2, 3], "size": 2}, "has size 2"),
    ],
)
@pytest.mark.parametrize("factored", [False, True])
def test_impossible_events(event, cause, factored):
    # Exactly one of the items 0 and 1 occurs, and item 4 never does.
    U = np.sqrt([[0.5, 0, 0], [0.5, 0, 0], [0, 0.3, 0], [0, 0, 0.6], [0, 0, 0]]) @ orthonormal(3, 3)
    dpp = DPP.from_marginal_factors(U) if factored else DPP.from_marginal((U @ U.T).round(12))
    with pytest.raises(ValueError, match=f"probability 0: .*{cause}"):
        dpp.condition(**event)


@pytest.mark.parametrize("kind", KINDS)
def test_pickle_of_a_used_model(kind):
    dpp = KINDS[kind](seeded(kind), 5).dpp.condition(size=2)
    expected = probabilities(dpp)
    assert len(dpp.items[dpp.sample(1)[0]]) == 2
    copy = pickle.loads(pickle.dumps(dpp))
    assert_allclose(probabilities(copy), expected, atol=1e-15)
    assert not copy.items.flags.writeable


def test_no_heavy_library_is_loaded():
    code = (
        "import sys, dpptest\n"
        "dpptest.DPP.from_likelihood([[2, 1], [1, 2]]).approximate(1).sample(1)\n"
        "print({'sklearn', 'pandas', 'scipy.stats', 'dppy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
