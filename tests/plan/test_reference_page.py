import re
from pathlib import Path

import pytest

from ota.experiment.carrier import CarrierSection, SsbSection, TddSection
from ota.experiment.channel import ChannelSection, UeChannelSection
from ota.experiment.dmrs import CustomDmrsSection, DmrsSection
from ota.experiment.limits import LimitsSection
from ota.experiment.receiver import ReceiverSection, RecordSection
from ota.experiment.schema import Experiment
from ota.experiment.srs import SrsSection
from ota.experiment.ue import UeSection

PAGE = Path(__file__).parents[2] / "docs/experiment.md"


@pytest.mark.parametrize(
    "section",
    [
        Experiment,
        CarrierSection,
        TddSection,
        SsbSection,
        DmrsSection,
        UeSection,
        ReceiverSection,
        RecordSection,
        LimitsSection,
        ChannelSection,
        UeChannelSection,
    ],
)
def test_every_key_is_in_the_reference(section):
    named = set(re.findall(r"`\[*(?:\w+\.)?(\w+)\]*`", PAGE.read_text("utf-8")))
    assert set(section.model_fields) - named == set()


@pytest.mark.parametrize("section", [CustomDmrsSection, SrsSection])
def test_every_key_is_on_the_mapping_page(section):
    named = set(re.findall(r"`(\w+)`", PAGE.with_name("8tx.md").read_text("utf-8")))
    assert set(section.model_fields) - named == set()
