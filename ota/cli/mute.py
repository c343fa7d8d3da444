"""`ota mute`."""

from ota.cli.common import JsonOption, SetOption, print_json
from ota.cli.running import RadioOption


def command(
    radio: RadioOption,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Silence a radio, whatever state it was left in."""
    from ota.cli.tables import say
    from ota.errors import InputError
    from ota.pipeline.setup import load_radio
    from ota.radio.open import mute_radio

    for override in overrides or ():
        if not override.strip().lower().startswith("radio."):
            raise InputError(f"--set {override}: only keys that begin with `radio.` have an effect here.")
    muted = mute_radio(load_radio(radio, overrides or ()))
    if as_json:
        print_json({"muted": muted})
        return
    for address in muted:
        say(f"{address} is muted.")
