import pytest

import ota

EXPERIMENT = {
    "link": "downlink",
    "carrier": {"prbs": 4},
    "ue": [{"ports": [0, 1], "mcs": 16, "precoding": {"matrix": [[0.707, 0], [0, 0.707]]}}],
    "channel": {"snr_reference": "transmit"},
}
ONE_LAYER = {"ue.ports": [0], "ue.precoding.matrix": [[0.707], [0]]}


def measured(out, snr_db, *retransmits):
    document = {
        "experiment": EXPERIMENT,
        "measure": "retransmission",
        "design": [{"name": str(index), "retransmit": keys} for index, keys in enumerate(retransmits)],
        "stop": {"slots": 10, "settle_slots": 4},
    }
    rows = ota.sweep(document, overrides={"channel.snr_db": snr_db}, out=out, workers=1).rows
    return [(row["first_bler"], row["residual_bler"]) for row in rows]


def test_a_block_needs_as_many_transmissions_as_capacity_says(tmp_path):
    # A block has 2.57 bits for each symbol of two layers. At 4.2 dB a layer carries at most 1.8 and, with a
    # real code, some 1.5: too few in one transmission or in one and a half, and enough in two.
    assert measured(tmp_path / "low", 4.2, {}, ONE_LAYER) == [(1, 0), (1, 1)]
    assert measured(tmp_path / "middle", 7, ONE_LAYER) == [(1, 0)]
    assert measured(tmp_path / "high", 12, ONE_LAYER) == [(0, 0)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"channel.snr_db": 0}, "must keep the carrier"), ({"ue.ptrs.time_density": 1}, "no PTRS")],
)
def test_what_cannot_be_combined_is_refused(keys, message, tmp_path):
    with pytest.raises(ota.InputError, match=message):
        measured(tmp_path, 10, keys)
