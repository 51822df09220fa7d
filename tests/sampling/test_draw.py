"""`DPP.sample` against the listed subsets, for every kind of kernel and condition."""

import pytest

from tests.chisquare import LEVEL, subset_pvalue
from tests.truth import CONDITIONS, KINDS, seeded


def methods(dpp):
    return ["hkpv", "lu"] if "Hermitian" in repr(dpp) else ["lu"]


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_counts_of_all_subsets(kind, condition):
    rng = seeded(kind, condition)
    case = KINDS[kind](rng, 8).condition(**CONDITIONS[condition])
    if case is None:
        return
    for method in methods(case.dpp):
        samples = case.dpp.sample(2000, method, rng)
        assert len(samples) == 2000
        assert subset_pvalue(samples, case.probabilities) > LEVEL
