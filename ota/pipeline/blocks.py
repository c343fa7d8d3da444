"""A run's estimator and equalizer: their names in its experiment, and which processes can find them."""

import numpy as np

from ota import plugins
from ota.errors import InputError
from ota.experiment.overrides import Overrides, parse_overrides
from ota.experiment.schema import Experiment
from ota.plan.frame import Plan
from ota.rx.interface import ChannelEstimate, Equalizer, Estimator, ReceivedSlot


def with_blocks(
    overrides: Overrides, estimator: Estimator | str | None, equalizer: Equalizer | str | None
) -> Overrides:
    """Add the overrides that name blocks which were given as arguments."""
    given = zip(plugins.BUILT_IN, (estimator, equalizer), strict=True)
    names = {f"receiver.{kind}": plugins.name_of(kind, block) for kind, block in given if block is not None}
    return {**parse_overrides(overrides), **names} if names else overrides


def users_blocks(experiment: Experiment) -> dict[tuple[plugins.Kind, str], plugins.Block]:
    """Return those that are not built in. A name that nothing has registered is an error."""
    names = {kind: getattr(experiment.receiver, kind) for kind in plugins.BUILT_IN}
    return {
        (kind, name): plugins.find(kind, name)
        for kind, name in names.items()
        if name not in plugins.BUILT_IN[kind]
    }


def check_blocks(experiment: Experiment, simulated: bool) -> None:
    users_blocks(experiment)
    if experiment.receiver.estimator == "ideal" and not simulated:
        raise InputError(plugins.NO_TRUTH)


def is_bound_to_this_process(experiment: Experiment) -> bool:
    """Whether a block is a function of the running script or notebook, which is never pickled."""
    return any(block.origin != "plugin" for block in users_blocks(experiment).values())


def ideal_estimator(plan: Plan) -> Estimator:
    """Return the block that reports the loopback's true channel."""
    from ota.channel.truth import Truth

    truth = Truth(plan)

    def ideal(slot: ReceivedSlot) -> ChannelEstimate:
        h = (
            np.nan_to_num(truth.channel(slot.slot, slot.start_sample, slot.cfo_hz), copy=False)
            * slot.correction
        )
        # Interference, ICI and distortion are noise to the equalizer too, and only the pilots show them.
        is_pilot = (slot.dmrs != 0).any(axis=0)
        residual = slot.grid[:, is_pilot] - (h[:, :, is_pilot] * slot.dmrs[:, is_pilot]).sum(axis=1)
        return ChannelEstimate(h, max(truth.noise_power, float(np.mean(np.abs(residual) ** 2))))

    return ideal
