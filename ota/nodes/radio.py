"""The radio node. It alone opens the device, and mutes it on every way out."""

import tomllib
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from ota.errors import InputError
from ota.experiment.loader import load_experiment
from ota.nodes.relay import Relay
from ota.nodes.server import RadioServer
from ota.nodes.session import PeerError
from ota.nodes.states import RadioState
from ota.nodes.stop import Stop
from ota.pipeline.failure import describe_failure
from ota.pipeline.source import with_advice
from ota.plan.compile import compile_plan
from ota.plan.frame import Plan
from ota.radio.base import RadioStatus
from ota.radio.open import RadioKeeper, check_profile, end_run
from ota.radio.profile import Profile, Role


def serve_radio(
    plan: Plan,
    profile: Profile,
    role: Role,
    address: str,
    keys: Path | None,
    stop: Stop,
    say: Callable[[str], None],
    stay: bool = False,
) -> RadioStatus:
    """Carry one run, and return the radio's status at its end.

    With `stay`, carry run after run until stopped: any experiment that needs no other tuning than `plan`.
    """
    if profile.is_simulated and role != "both":
        raise InputError("--role: the loopback is one device that transmits and receives. Leave --role away.")
    with closing(RadioKeeper(role)) as keeper:
        node = _RadioNode(plan, profile, role, keeper, stay, say)
        check_profile(node.profile_now(), plan, role)
        server = node.listen(address, keys)
        say(f"Listening on {server.address}")
        while stay:
            try:
                node.serve(server, stop)
                say("The run is over, and the radio is muted. It stays tuned for the next.")
            except PeerError as error:
                say(f"{error}\nThe radio is muted. It stays tuned for the next run.")
            server = node.listen(server.address, keys)
        return node.serve(server, stop)


class _RadioNode:
    def __init__(
        self,
        plan: Plan,
        profile: Profile,
        role: Role,
        keeper: RadioKeeper,
        stay: bool,
        say: Callable[[str], None],
    ) -> None:
        self._plan, self._profile, self._role = plan, profile, role
        self._keeper, self._stay, self._say = keeper, stay, say
        self._is_open = False

    def profile_now(self) -> Profile:
        """A node that stays may be named a calibration that one of its own runs is yet to make."""
        path = self._profile.calibration
        awaited = self._stay and path and not Path(path).exists()
        return self._profile.model_copy(update={"calibration": None}) if awaited else self._profile

    def listen(self, address: str, keys: Path | None) -> RadioServer:
        state = RadioState(name=self._profile.name, role=self._role, simulated=self._profile.is_simulated)
        adopt = self._adopt if self._stay else None
        self._server = RadioServer(address, keys, self._plan, state, self._say, adopt)
        return self._server

    def serve(self, server: RadioServer, stop: Stop) -> RadioStatus:
        failure = None
        try:
            with stop.interruptible():
                if not self._is_open:
                    self._begin(self._plan, self.profile_now())
                while self._stay and not server.has_peers:
                    stop.check()
                    server.poll(wait=True)
            try:
                with stop.interruptible():
                    self._relay.run(stop)
            finally:
                self._conclude()
        except BaseException as error:
            failure = error
            raise
        finally:
            server.disconnect(describe_failure(failure))
        return server.state.status

    def _begin(self, plan: Plan, profile: Profile) -> None:
        self._plan, self._radio = plan, self._keeper.open(profile, plan)
        self._is_open = True
        self._server.state.profile = profile.model_dump(mode="json", exclude_defaults=True)
        self._relay = Relay(plan, self._radio, self._server)
        self._uncalibrated = profile.calibration != self._profile.calibration

    def _conclude(self) -> None:
        if self._stay:
            end_run(self._radio)
        else:
            self._keeper.close()
        rx = self._server.rx
        cfo_hz = rx.remote.cfo_hz if rx and self._role != "tx" else None
        status = with_advice(self._relay.status(), self._profile, self._plan, cfo_hz)
        if self._uncalibrated:
            status.warnings.append(f"{self._profile.calibration} does not exist yet, so it was not applied.")
        self._server.state.status = status

    def _adopt(self, experiment: str) -> Plan:
        try:
            document = tomllib.loads(experiment)
        except tomllib.TOMLDecodeError:
            document = {}
        if not document:
            raise InputError("it sent no experiment. Install the same ota on each host.")
        plan, profile = compile_plan(load_experiment(document)), self.profile_now()
        if self._keeper.needs_retuning(profile, plan):
            raise InputError(
                "it stays tuned, and this experiment has another frequency or sample rate, or more antennas. "
                "Start the radio node again with this one."
            )
        self._begin(plan, profile)
        return plan
