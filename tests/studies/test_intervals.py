import numpy as np
import pytest
from scipy import stats

from ota.results.statistics import wilson_interval
from ota.studies import intervals


def test_drops_of_equal_size_give_students_interval():
    means = [1.0, 1.4, 0.7, 1.1, 0.9]
    expected = stats.t.interval(0.95, 4, np.mean(means), stats.sem(means))
    assert intervals.ratio([(10 * mean, 10) for mean in means])[1:] == pytest.approx(expected)


def test_a_rate_is_never_surer_than_for_independent_trials():
    assert intervals.proportion([(5, 50)] * 4)[1:] == pytest.approx(wilson_interval(20, 200))
    assert intervals.proportion([(0, 50)] * 4)[1:] == pytest.approx(wilson_interval(0, 200))


def test_the_interval_covers_a_rate_whose_errors_come_in_bursts():
    rng = np.random.default_rng(1)
    errors = rng.binomial(50, rng.beta(0.5, 2, size=(1000, 12)))
    ours = [intervals.proportion([(count, 50) for count in drops])[1:] for drops in errors]
    naive = [wilson_interval(drops.sum(), 600) for drops in errors]
    assert 0.92 < np.mean([low < 0.2 < high for low, high in ours]) < 0.99
    assert np.mean([low < 0.2 < high for low, high in naive]) < 0.5


@pytest.mark.parametrize("drops", [1, 4, 10])
def test_the_interval_covers_a_rate_whose_errors_fill_rare_drops(drops):
    outages = np.random.default_rng(2).random((500, drops)) < 0.1

    def coverage(fades):
        ends = (intervals.proportion([(50 * out, 50) for out in row], fades=fades)[1:] for row in outages)
        return np.mean([low < 0.1 < high for low, high in ends])

    assert coverage(fades=np.inf) < 0.7
    assert coverage(fades=drops) > 0.88


def test_one_drop_gives_no_spread_and_none_gives_no_value():
    assert np.isnan(intervals.power_ratio([(3, 2)])).tolist() == [False, True, True]
    assert np.isnan(intervals.proportion([(0, 0)])).all()
