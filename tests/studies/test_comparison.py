"""Differences between designs, and what a sweep's page and tables show."""

import numpy as np
import pytest
from scipy import stats

import ota
from ota.report.style import plot_style
from ota.studies import intervals, plots, required_snr
from ota.studies.listing import listings
from ota.studies.loader import load_sweep
from ota.studies.metrics import OFFERED, Outcome
from ota.studies.points import Options, expand
from ota.studies.schema import StopSection
from ota.studies.table import SweepResult

FADING = {
    "carrier": {"prbs": 4},
    "ue": [{"ports": [0], "mcs": 16}],
    "channel": {"model": "TDLA30", "doppler_hz": 10, "rx_antennas": 2, "snr_db": 8},
}


def paired(first, second):
    estimates = map(intervals.ratio, (first, second))
    return intervals.difference(*estimates, *map(intervals.deviations, (first, second)))


def test_drops_of_equal_size_give_the_paired_t_interval():
    a, b = np.random.default_rng(0).normal(size=(2, 9)) * [[1], [0.1]]
    expected = stats.ttest_rel(a + b, a).confidence_interval()
    assert paired([(x, 1) for x in a + b], [(x, 1) for x in a]) == pytest.approx((b.mean(), *expected))


@pytest.mark.parametrize("drops", [40, 25])
def test_the_interval_covers_a_difference_of_rates_that_share_their_fades(drops):
    rng = np.random.default_rng(1)
    fades = rng.beta(0.5, 2, size=(600, 40))
    worse, better = rng.binomial(20, fades), rng.binomial(20, 0.8 * fades)
    ends = np.array(
        [
            paired([(n, 20) for n in a[:drops]], [(n, 20) for n in b])
            for a, b in zip(worse, better, strict=True)
        ]
    )
    assert 0.92 < np.mean((ends[:, 1] < 0.04) & (ends[:, 2] > 0.04)) < 0.98


def test_a_known_gap_is_found_far_more_surely_than_either_point(tmp_path):
    designs = [
        {"name": "near"},
        {"name": "far", "set": {"channel.snr_db": 7}},
        {"name": "farther", "set": {"channel.snr_db": 5}, "against": "far"},
    ]
    stop = {"slots": 16, "drop_slots": 2}
    experiment = FADING | {"receiver": {"estimator": "ideal"}}
    result = ota.sweep({"experiment": experiment, "design": designs, "stop": stop}, out=tmp_path, workers=1)
    assert [row["against"] for row in result.differences] == ["near", "far"]
    own = result.rows[0]["sinr_db_high"] - result.rows[0]["sinr_db_low"]
    for row, gap_db in zip(result.differences, (-1, -2), strict=True):
        assert row["sinr_db"] == pytest.approx(gap_db, abs=0.1)
        assert row["sinr_db_high"] - row["sinr_db_low"] < own / 10
    assert result.summary["differences"] == result.differences
    assert (tmp_path / "differences.csv").read_text().count("\n") == 3
    assert not any("saturated" in warning for warning in result.summary["warnings"])


def test_the_interval_covers_a_known_gap_between_required_snrs(monkeypatch):
    rng, plan, stop = np.random.default_rng(3), ota.compile_plan(FADING), StopSection(slots=1)

    def required(thresholds_db):
        def measure_link(plan, stop):
            passed = rng.binomial(50, stats.norm.cdf(plan.experiment.channel.snr_db - thresholds_db))
            drops = [(count, 50) for count in passed]
            values = intervals.columns({"throughput_fraction": intervals.proportion(drops)})
            counts = dict.fromkeys(("drops", "slots_received", "slots_lost"), 0)
            return Outcome(values | counts, deviations={"throughput_fraction": intervals.deviations(drops)})

        monkeypatch.setattr(required_snr, "measure_link", measure_link)
        outcome = required_snr.measure_required_snr(plan, stop, 0.7)
        return intervals.estimate_of(outcome.values, "required_snr_db"), outcome.deviations["required_snr_db"]

    covered = []
    for fades_db in rng.normal(3, 3, size=(100, 40)):
        (worse, ours), (better, theirs) = required(fades_db + 0.5), required(fades_db)
        _, low, high = intervals.difference(worse, better, ours, theirs)
        covered.append(low < 0.5 < high)
        assert high - low < np.ptp(worse) / 2
    assert np.mean(covered) > 0.9


def test_saturated_designs_are_warned_of_and_not_called_equal(cli, tmp_path):
    vary = "--vary", "receiver.estimator=joint,ls", "--vary", "channel.snr_db=-1,40"
    keys = "--set", "carrier.prbs=4", "--set", "ue.mcs=27", "--set", "name=Mine"
    document = cli("sweep", "ul-1layer", *vary, *keys, "--slots=4", "--workers=1", "--out=o", "--json").json
    assert document["name"] == "Mine"
    clean, broken = document["warnings"][:2]
    assert "saturated at channel.snr_db=40" in clean and "saturated at channel.snr_db=-1" in broken
    assert all(row["bler_low"] < -0.3 and row["bler_high"] > 0.3 for row in document["differences"])
    assert "comes from a single drop" in (tmp_path / "o/report.html").read_text()


def test_an_unknown_reference_is_named():
    with pytest.raises(ota.InputError, match=r"design\.against: no design is called .*Did you mean"):
        ota.sweep({"design": [{"name": "first"}, {"name": "b", "against": "frist"}]})


def invented(document, values, codewords=()):
    """A result with the given figures, of which nothing is measured."""
    (part,) = expand(load_sweep({"experiment": FADING} | document), Options())
    blank = dict.fromkeys(OFFERED["link"]) | {"drops": 2}
    outcomes = {point.key: Outcome(blank | values(point), list(codewords)) for point in part.points}
    return SweepResult(None, "", "", "", False, [part], outcomes), part


def test_error_free_points_keep_the_swept_range_and_show_their_bound():
    document = {"vary": {"channel.snr_db": [0, 5, 10]}, "plot": [{"y": "bler", "x": "channel.snr_db"}]}
    result, part = invented(
        document, lambda point: {"bler": 0.5 * (point.values["channel.snr_db"] == 0), "bler_high": 0.02}
    )
    with plot_style():
        figure, (remark,) = plots.draw(result, part, part.plots[0])
    (axes,) = figure.axes
    assert axes.get_xlim()[0] < 0 and axes.get_xlim()[1] > 10 and axes.get_ylim()[0] < 0.02
    np.testing.assert_equal(axes.lines[1].get_ydata(), [np.nan, 0.02, 0.02])
    assert "no errors" in remark


@pytest.mark.parametrize("designs", [2, 7, 21])
def test_curves_differ_in_look_and_name_and_none_is_dropped_unsaid(designs):
    document = {
        "design": [{"name": f"{'long ' * 30}{index}"} for index in range(designs)],
        "vary": {"seed": list(range(42 // designs)), "channel.snr_db": [0]},
        "plot": [{"y": "sinr_db", "x": "channel.snr_db"}],
    }
    result, part = invented(document, lambda point: {"sinr_db": 1.0})
    with plot_style():
        figure, (remark,) = plots.draw(result, part, part.plots[0])
    lines, names = figure.axes[0].get_legend_handles_labels()
    looks = {(line.get_color(), line.get_marker(), line.get_linestyle()) for line in lines}
    assert len(looks) == len(set(names)) == 40
    assert "40 of 42 curves" in remark


def test_the_table_holds_what_is_drawn():
    document = {
        "experiment": FADING | {"ue": [{"rank": 5}], "dmrs": {"type": "etype1"}, "channel": {}},
        "plot": [{"y": "sinr_db"}, {"y": "throughput_mbps", "codeword": 1}],
    }
    codewords = [{"ue": 0, "codeword": index, "throughput_mbps": 20.0 + index} for index in (0, 1)]
    result, part = invented(document, lambda point: {"sinr_db": 9.0, "throughput_mbps": 41.0}, codewords)
    (listing,) = listings(result, part)
    assert dict(zip(listing.table.columns, listing.table.rows[0], strict=True)) == {
        "Throughput (Mbit/s), all codewords": "41.00",
        "SINR (dB), all codewords": "9.0",
        "Throughput (Mbit/s), UE 0 codeword 1": "21.00",
    }
