"""From a profile to an open radio."""

from pathlib import Path
from pkgutil import resolve_name

from ota.errors import InputError, RunError
from ota.plan.frame import Plan
from ota.radio.base import Radio, ReusableRadio
from ota.radio.drivers import DRIVERS
from ota.radio.hardware.device import addresses, device_class
from ota.radio.profile import Profile, Role


def check_profile(profile: Profile, plan: Plan, role: Role = "both") -> None:
    """Refuse an experiment that the radio cannot carry, or a missing address, without opening anything."""
    if profile.is_hardware:
        from ota.radio.hardware.radio import prepare

        prepare(profile, plan, role)


def open_radio(profile: Profile, plan: Plan, role: Role = "both") -> Radio:
    """Check, open and set up a radio. It stays silent until it is sent samples."""
    return resolve_name(DRIVERS[profile.driver].radio)(profile, plan, role)


def open_loopback(profile: Profile, plan: Plan, role: Role) -> Radio:
    from ota.radio.loopback import Loopback

    return Loopback(plan)


def mute_radio(profile: Profile) -> list[str]:
    """Silence each device of a profile, whatever state it is in, and return their addresses.

    Raises RunError for those that may still be transmitting, once all have been tried.
    """
    if not profile.is_hardware:
        raise InputError(
            f"{profile.name}: has no transmitter of its own to mute.\nName a Pluto or a USRP with --radio."
        )
    sides: tuple[Role, ...] = ("tx", "rx") if profile.uri else ("rx",)
    named = list({address: None for side in sides for address in addresses(profile, side)})
    failures = []
    for address in named:
        try:
            device_class(profile).mute_at(address)
        except RunError as error:
            failures.append(str(error))
    if failures:
        raise RunError("\n".join(failures))
    return named


def mute_orphan(profile: Profile) -> None:
    """Mute a transmitter whose process was killed, unless it falls silent by itself."""
    if profile.is_hardware and device_class(profile).REPEATS_BY_ITSELF:
        device_class(profile).mute_at(*addresses(profile, "tx"))


class RadioKeeper:
    """Keeps a radio open and tuned from run to run. It closes only one that it opened itself."""

    def __init__(self, role: Role = "both", lent: ReusableRadio | None = None) -> None:
        self._role = role
        self._lent = lent
        self._radio: Radio | None = lent

    def needs_retuning(self, profile: Profile, plan: Plan) -> bool:
        return isinstance(self._radio, ReusableRadio) and self._radio.needs_retuning(profile, plan)

    def open(self, profile: Profile, plan: Plan) -> Radio:
        """Return the radio, ready for a new run. End that with `end_run`."""
        radio = self._radio
        if isinstance(radio, ReusableRadio) and radio.profile.driver == profile.driver:
            radio.restart(profile, plan)
            return radio
        self.close()
        self._radio = open_radio(profile, plan, self._role)
        return self._radio

    def close(self) -> None:
        radio, self._radio = self._radio, None
        if self._lent is not None and radio is self._lent:
            self._lent.mute()
        elif radio is not None:
            radio.close()


def split_radio(radio: str | Path | Profile | Radio) -> tuple[str | Path | Profile, ReusableRadio | None]:
    """Return the profile that a `radio=` argument stands for, and the radio if it is an open one."""
    if isinstance(radio, str | Path | Profile):
        return radio, None
    from ota.radio.loopback import Loopback

    if isinstance(radio, ReusableRadio):
        return radio.profile, radio
    if isinstance(radio, Loopback):
        # It has no tuning to keep, and takes its channel from each run's experiment.
        return "loopback", None
    raise InputError(
        f"radio: cannot be a {type(radio).__name__}. Give a profile's name or file, or use `with open_radio`."
    )


def end_run(radio: Radio) -> None:
    """Silence a radio, and leave it tuned if it can serve another run."""
    if isinstance(radio, ReusableRadio):
        radio.mute()
    else:
        radio.close()
