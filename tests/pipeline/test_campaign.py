"""A few dozen trials of scripts/campaign: each result is right or flagged, and clean runs stay silent."""

import pytest

from ota.analysis import inspection
from tests.support import campaign

# Early gain steps, another phase compensation and leakage at a small CFO, mostly on weak signals.
HARD = 30344, 30454, 30537, 30670, 50388, 51422


@pytest.mark.parametrize("seed", [*range(36), *HARD])
def test_a_result_is_right_or_flagged(seed):
    trial = campaign.run_trial(seed)
    assert not trial.unexcused and not trial.false_alarm, str(trial)


def test_the_campaign_would_notice_a_run_that_did_not_check_itself(monkeypatch):
    monkeypatch.setattr(campaign, "draw_faults", lambda *_: {"dmrs-power": 3.0})
    assert campaign.run_trial(1).verdict == "flagged"
    monkeypatch.setattr(inspection, "find_doubts", lambda *_: [])
    assert campaign.run_trial(1).verdict == "silently wrong"
