"""What the plots of a law and of its validation draw."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dpptest import DPP, LinearStatistic

COINS = DPP.from_marginal(np.diag([0.5] * 10 + [0.002]))


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_steps_thresholds_and_observations(ax):
    y = LinearStatistic(COINS, [1] * 10 + [1e6])
    assert y.plot(ax, observed=[5, 10, 1e6, np.nan]) is ax
    drawn = lines(ax)
    across, up = np.diff(drawn["model"], axis=0).T
    assert up[across > 0].max() == 0 and up.max() == pytest.approx(y.pmf(5))
    assert [points[0, 0] for label, points in drawn.items() if label[0] == "_"] == [2, 8]
    assert_allclose(drawn["observed"], [[5, y.cdf(5)]])
    assert drawn["observed, rejected"][0, 0] == 10
    assert drawn["1 above the range"][0, 0] == ax.get_xlim()[1] < 20


def test_a_constant_has_a_range(ax):
    left, right = LinearStatistic(COINS, np.zeros(11)).plot(ax).get_xlim()
    assert left < 0 < right


def test_validation(ax):
    y = LinearStatistic(COINS, [1] * 10 + [1e6])
    result = y.validate(random_state=0)
    assert result.plot(ax) is ax and ax.get_title().startswith("passed")
    t, heights = lines(ax)["2,000 samples"][1::2].T
    assert_allclose(heights, (result._totals <= t[:, None]).mean(axis=1))
    assert np.abs(heights - y.cdf(t)).max() == pytest.approx(result.distance)


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        LinearStatistic(COINS, np.ones(11)).plot()
