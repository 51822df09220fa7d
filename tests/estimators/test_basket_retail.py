"""BasketTest on the 2,000 real baskets that the retail kernel was not fitted to."""

import numpy as np
import pytest

from dpptest import BasketTest
from tests.estimators.retail import split
from tests.estimators.shop import assert_thresholds_agree
from tests.problems import retail


@pytest.fixture(scope="module")
def held_out():
    return split()[1]


def test_the_model_misfits_and_calibration_mends_the_level(held_out):
    tester = BasketTest(*retail(), random_state=0).fit(held_out)
    result, fit = tester.test(held_out), tester.goodness_of_fit(held_out)
    assert_thresholds_agree(result)
    assert 0.41 < result.reject.mean() == fit.rejection_rate < 0.43
    assert fit.pvalue < 1e-20
    tester.set_params(calibrate=True)
    halves = held_out[::2], held_out[1::2]
    results = [tester.fit(one).test(other) for one, other in (halves, halves[::-1])]
    assert_thresholds_agree(results[0])
    assert 0.035 <= np.mean([result.reject for result in results]) <= 0.065


def test_conditioning_on_size_removes_half_of_the_misfit(held_out):
    tester = BasketTest(*retail(), given="size").fit(held_out)
    result = tester.test(held_out)
    assert_thresholds_agree(result)
    assert np.all(result.pvalue > 0)
    assert 0.18 < result.reject.mean() < 0.22
