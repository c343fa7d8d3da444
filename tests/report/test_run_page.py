import base64
from html.parser import HTMLParser

import numpy as np
import pytest

from ota.radio.base import RadioStatus
from ota.report.figures import grouped_points
from ota.report.run_page import write_report
from ota.results.run import open_run
from tests.support.synthetic import (
    add_slots,
    block,
    make_plan,
    slot_detail,
    slot_result,
    start_run,
    two_layers,
    write_run,
)

MARKUP = "<script>alert('$x^$')</script> {{ 7*7 }} & 測試"


class Document(HTMLParser):
    """A page as a browser would take it apart."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.pictures, self.words = set(), [], {}, []
        self.feed(html)
        self.text = " ".join(" ".join(self.words).split())

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.addresses += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "img":
            self.pictures[attributes["alt"]] = base64.b64decode(attributes["src"].partition(",")[2]).decode()

    def handle_data(self, data):
        self.words.append(data)


def read(path):
    return Document(path.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    plan = make_plan(name=MARKUP, description=MARKUP, limits={"max_evm_percent": 4})
    status = RadioStatus(["spatial channel emulated"], {"overflow": 3}, [MARKUP], {"serial": MARKUP})
    blocks = (block(), block(codeword=1, crc_ok=False, bit_errors=20))
    return write_run(tmp_path_factory.mktemp("run"), plan, status=status, blocks=blocks)


@pytest.fixture(scope="module")
def report(run):
    return read(write_report(run))


def test_the_report_has_every_picture_and_needs_no_other_file(report):
    assert set(report.pictures) >= {
        *(
            "Constellations",
            "Channel magnitude",
            "Power delay profile",
            "Leakage between ports",
            "Resource grid",
        ),
        *("Offsets over time", "EVM and BLER over time", "Port mapping", "Peak power"),
    }
    assert "port 1 · 5.0%" in report.pictures["Constellations"]
    assert all(address.startswith("data:") for address in report.addresses)


def test_the_report_states_the_results_and_how_they_came_about(report):
    for words in (
        "spatial channel emulated",
        "EVM 5.00% against the sent symbols",
        "limits.max_evm_percent = 4 was missed",
        "The radio counted: 3 overflow",
        "0 1 41 41 1 0.914 to 1 0.02 0.00 0.0%",
        "0 1 1 0 0 \N{EN DASH} 1 26.0 26.0 5.00 0.0 400 \N{MINUS SIGN}20.0",
    ):
        assert words in report.text


def test_names_stay_text(run, report):
    notebook = Document(run._repr_html_())
    assert "script" not in report.tags | notebook.tags
    assert report.text.count(MARKUP) >= 4 and MARKUP in notebook.text
    assert "spatial channel emulated" in notebook.text


def test_one_port_has_no_leakage(tmp_path):
    report = read(write_report(write_run(tmp_path, make_plan(ue=[{"ports": [0]}]), slots=1)))
    assert "Constellations" in report.pictures and "Leakage between ports" not in report.pictures


def test_24_sounded_ports_have_channels_and_no_constellations(tmp_path):
    ues = [{"ports": [port, port + 1, port + 12, port + 13]} for port in range(0, 12, 2)]
    plan = make_plan(dmrs={"type": "etype2", "length": 2}, ue=ues)
    report = read(write_report(write_run(tmp_path, plan, slots=2, antennas=2)))
    assert "UE5 p23" in report.pictures["Power delay profile"]
    assert "Constellations" not in report.pictures and "sounded and not equalized" in report.text


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("value", [0, np.nan])
def test_a_dead_channel_is_reported(tmp_path, value):
    plan, detail = two_layers(), slot_detail(two_layers())
    for array in (detail.h, detail.grid_power, detail.constellation, detail.leakage):
        array[:] = value
    writer = start_run(tmp_path, plan)
    writer.add(slot_result(plan, detail=detail, port_power_db=np.full(2, -np.inf)))
    writer.close(slots_lost=0)
    assert "Channel magnitude" in read(write_report(open_run(tmp_path))).pictures


@pytest.mark.parametrize("slots", [0, 3])
def test_a_killed_run_is_reported_as_far_as_it_came(cli, tmp_path, slots):
    writer = start_run(tmp_path / "run", two_layers())
    add_slots(writer, two_layers(), range(1, 1 + slots))
    with (tmp_path / "run" / "slots.jsonl").open("a") as file:
        file.write('{"slot":4,"start_sa')
    outcome = cli("report", "run", "--json")
    assert (outcome.status, outcome.json["slots_received"]) == (0, slots)
    text = read(tmp_path / outcome.json["report"]).text
    assert "it was killed" in text and "simulated" in text
    assert not (tmp_path / "run" / "summary.json").exists()


def test_an_experiment_that_no_longer_compiles_costs_only_its_own_panels(tmp_path):
    run = write_run(tmp_path, two_layers(), slots=1)
    (tmp_path / "experiment.toml").write_text("[[ue]]\nports = [99]")
    report = read(write_report(run))
    assert "Constellations" in report.pictures and "Port mapping" not in report.pictures
    assert "ue.0.ports" in report.text


def test_runs_are_compared_with_the_first(cli, tmp_path, run):
    other = make_plan(name="other", ue=[{"ports": [0, 1, 2], "mcs": 3}])
    write_run(tmp_path / "other", other, slots=5, evm_percent=7.5, evm_reference="nearest")
    outcome = cli("report", run.path, "other", "--json")
    assert outcome.status == 0 and "different references" in outcome.err
    (difference,) = outcome.json["differences"]
    assert (difference["evm_percent"], difference["bler"], difference["slots_received"]) == (2.5, -0.5, -36)
    assert outcome.json["settings_that_differ"]["ue.0.ports"] == [[0, 1], [0, 1, 2]]
    assert "carrier.prbs" not in outcome.json["settings_that_differ"]
    page = read(tmp_path / "other" / "comparison.html")
    assert "script" not in page.tags and "port 2" in page.pictures["EVM per port"]
    for words in ("A: spatial channel emulated", "B: simulated", "EVM % 5.00 7.50 2.50", MARKUP):
        assert words in page.text


def test_a_comparison_is_printed_also_with_an_empty_run(cli, tmp_path, run):
    write_run(tmp_path / "empty", two_layers(), slots=0)
    outcome = cli("report", run.path, "empty", "--out", "pages")
    assert outcome.status == 0 and "Slots received 41 0" in " ".join(outcome.out.split())
    assert "B: No slot was received" in read(tmp_path / "pages" / "comparison.html").text


def test_bad_arguments_are_refused(cli, run):
    for arguments, hint in [
        ([run.path, "--out", run.path / "slots.jsonl"], "ends in .html"),
        (["absent"], "does not exist"),
    ]:
        outcome = cli("report", *arguments)
        assert outcome.status == 2 and hint in outcome.err


def test_a_tiny_difference_does_not_fill_an_axis():
    figure = grouped_points({"A": [30.0, 30.001], "B": [30.004, 30.0]}, ["port 0", "port 1"], "sinr_db")
    assert np.ptp(figure.axes[0].get_ylim()) >= 3
