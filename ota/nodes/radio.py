"""The radio node. It alone opens the device, and mutes it on every way out."""

from collections.abc import Callable
from pathlib import Path

from ota.errors import InputError
from ota.nodes.relay import Relay
from ota.nodes.server import RadioServer
from ota.nodes.states import RadioState, digests
from ota.nodes.stop import Stop
from ota.pipeline.failure import describe_failure
from ota.pipeline.source import with_advice
from ota.plan.frame import Plan
from ota.radio.base import RadioStatus
from ota.radio.open import check_profile, open_radio
from ota.radio.profile import Profile, Role


def serve_radio(
    plan: Plan,
    profile: Profile,
    role: Role,
    address: str,
    keys: Path | None,
    stop: Stop,
    say: Callable[[str], None],
) -> RadioStatus:
    """Carry one run, and return the radio's status at its end."""
    if profile.is_simulated and role != "both":
        raise InputError("--role: the loopback is one device that transmits and receives. Leave --role away.")
    check_profile(profile, plan, role)
    state = RadioState(
        name=profile.name,
        role=role,
        simulated=profile.is_simulated,
        profile=profile.model_dump(mode="json", exclude_defaults=True),
        digests=digests(plan.experiment),
    )
    server = RadioServer(address, keys, plan, state, say)
    failure = None
    try:
        say(f"Listening on {server.address}")
        with stop.interruptible():
            radio = open_radio(profile, plan, role)
        relay = Relay(plan, radio, server)
        try:
            with stop.interruptible():
                relay.run(stop)
        finally:
            radio.close()
            cfo_hz = server.rx.remote.cfo_hz if server.rx and role != "tx" else None
            state.status = with_advice(relay.status(), profile, plan, cfo_hz)
    except BaseException as error:
        failure = error
        raise
    finally:
        server.disconnect(describe_failure(failure))
    return state.status
