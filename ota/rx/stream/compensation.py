"""Noticing that a transmitter's phase compensation is not the experiment's."""

from ota.plan.frame import Plan

_WARNING = (
    "The DMRS shows a frequency offset {:+.0f} Hz from the one that the cyclic prefixes show, so cfo_hz is "
    "not to be trusted. The transmitter's phase compensation (TS 38.211 5.4) is probably not the "
    "experiment's: check carrier.frequency_hz and carrier.phase_compensation. Or else the channel "
    "changes too fast for the DMRS."
)


class CompensationCheck:
    def __init__(self, plan: Plan) -> None:
        self._has_one_cfo = len(plan.ues) == 1 and (
            plan.ues[0].uplink or len(set(plan.ues[0].antenna_oscillators)) == 1
        )
        self._disagreeing = 0
        """Batches in which the DMRS and the prefixes disagreed on the CFO, less those that agreed."""
        self._disagreement_hz = 0.0

    def add(self, disagreement_hz: float) -> None:
        """Take in a batch's, which is 0 if they agreed."""
        self._disagreeing += 1 if disagreement_hz else -1
        self._disagreement_hz = disagreement_hz or self._disagreement_hz

    @property
    def warnings(self) -> list[str]:
        return [_WARNING.format(self._disagreement_hz)] * (self._disagreeing > 0 and self._has_one_cfo)
