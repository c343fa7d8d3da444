import numpy as np

from ota.analysis import profiles
from ota.results.run import open_run
from ota.results.timeline import MAX_POINTS
from tests.support.synthetic import add_slots, block, make_plan, start_run


def test_leakage_is_relative_to_the_equalized_layer():
    relative = profiles.relative_leakage(np.array([[4, 0.04], [0.5, 0.5]]))
    np.testing.assert_allclose(relative, [[1, 0.01], [1, 1]])


def test_a_long_timeline_is_short_and_misses_no_error(tmp_path):
    plan = make_plan(record={"channel_every": 0})
    writer = start_run(tmp_path, plan)
    add_slots(writer, plan, range(1000))
    add_slots(writer, plan, [1000], blocks=(block(crc_ok=False),), evm_percent=35.0)
    writer.close(0)
    points = open_run(tmp_path).timeline()
    assert len(points) <= MAX_POINTS
    assert sum(point.slots for point in points) == 1001
    assert (points[-2].bler, points[-1].bler, points[-1].evm_percent) == (0, 0.5, 25)
