import json
import tomllib

import numpy as np
import pytest
import sigmf

from ota.errors import InputError
from ota.experiment.loader import load_experiment
from ota.radio.base import Block, RadioStatus
from ota.recordings.reader import open_recording
from ota.recordings.stream import read_blocks
from ota.recordings.writer import RecordingWriter
from tests.support.plans import plan_of
from tests.support.recordings import noise

PLAN = plan_of(description='"quoted" ] } <b>')
SAMPLES = noise((3, 400))
STATUS = RadioStatus(["simulated"], {"overflow": 2}, ["It clipped."], {"gain_db": 3.5})


@pytest.fixture
def writer(tmp_path):
    writer = RecordingWriter(tmp_path / "x.sigmf-meta", PLAN, 3, ["simulated"], feedback=True)
    for index, (start, new_capture) in enumerate([(70, False), (170, False), (300, False), (400, True)]):
        writer.write(
            Block(
                SAMPLES[:, 100 * index : 100 * index + 100],
                start,
                new_capture,
                1.7e9 if new_capture else None,
            )
        )
    yield writer
    writer.close()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("closed", [True, False])
def test_the_sigmf_library_accepts_it_even_if_the_writer_is_killed(writer, closed):
    if closed:
        writer.close(7, STATUS, 1)
    sigmf.validate.validate(json.loads(writer.meta_path.read_text()))
    theirs = sigmf.fromfile(writer.meta_path)
    theirs.validate()
    np.testing.assert_array_equal(theirs.read_samples().T, SAMPLES)
    assert [capture.get("core:global_index") for capture in theirs.get_captures()] == [70, 300, None]
    assert ["core:datetime" in capture for capture in theirs.get_captures()] == [True, False, True]


def test_gaps_and_the_run_come_back(writer):
    writer.close(7, STATUS, 1)
    with open_recording(writer.meta_path) as recording:
        blocks = list(read_blocks(recording, recording.segments, 1000))
    assert [(block.start, block.new_capture) for block in blocks] == [(70, False), (300, False), (400, True)]
    assert [segment.time_s for segment in recording.segments[1:]] == [None, 1.7e9]
    origin = recording.origin
    assert load_experiment(tomllib.loads(origin.experiment)) == PLAN.experiment
    assert (origin.harq_feedback, origin.status, origin.slots_received, origin.slots_lost) == (
        True,
        STATUS,
        7,
        1,
    )


def test_the_runs_counts_lapse_when_the_data_is_edited(writer):
    writer.close(7, STATUS, 1)
    writer.data_path.write_bytes(2 * writer.data_path.read_bytes())
    with open_recording(writer.meta_path) as recording:
        assert recording.origin.slots_received is None


def test_a_newer_format_is_refused(writer):
    document = json.loads(writer.meta_path.read_text())
    document["global"]["ota:format_version"] = 2
    writer.meta_path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="Upgrade ota"):
        open_recording(writer.meta_path)
