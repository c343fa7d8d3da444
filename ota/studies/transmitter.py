"""A point of a sweep measured as `ota measure` does it. Each figure is that of the worst layer or chain."""

import tempfile
from dataclasses import replace

from ota.errors import NoSignal
from ota.nodes.measure import measure_radio
from ota.plan.frame import Plan
from ota.radio.base import ReusableRadio
from ota.radio.profile import load_profile
from ota.studies.drops import OnAir
from ota.studies.metrics import OFFERED, Numbers, Outcome


def measure_transmitter(plan: Plan, slots: int, radio: OnAir | None = None) -> Outcome:
    """A point at which no signal is found has no figures, which is a result too."""
    plan = replace(plan, experiment=plan.experiment.model_copy(update={"slots": slots}))
    profile, lent = radio.profile if radio else load_profile("loopback"), None
    if radio:
        opened = radio.keeper.open(profile, plan)
        if isinstance(opened, ReusableRadio):
            lent = opened
        else:
            radio.keeper.close()
    with tempfile.TemporaryDirectory(prefix="ota-") as folder:
        outcome = measure_radio(plan, profile, folder, processes=False, lent=lent)
        summary = outcome.run.summary
    if outcome.early_end and not isinstance(outcome.early_end, NoSignal):
        raise outcome.early_end
    values: Numbers = dict.fromkeys(OFFERED["transmitter"])
    warnings = [*plan.non_standard, *summary["warnings"], *filter(None, [summary["error"]])]
    if "transmitter" in summary:
        layers, chains = summary["transmitter"], summary["chains"]
        for key in values:
            known = [
                entry[key] for entry in (layers if key in layers[0] else chains) if entry.get(key) is not None
            ]
            if key == "aclr_db":
                values[key] = min(
                    (side for sides in known for side in sides if side is not None), default=None
                )
            else:
                values[key] = max(known, key=abs if key == "frequency_error_hz" else float, default=None)
        values["conformance_misses"] = sum(not row["passed"] for row in summary["conformance"])
        warnings += summary["measurement"]["notes"]
    counts = {key: summary[key] for key in ("slots_received", "slots_lost")}
    return Outcome(counts | values, labels=summary["labels"], warnings=warnings)
