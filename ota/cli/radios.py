from typing import TYPE_CHECKING, Annotated

import typer

from ota.cli.common import JsonOption, print_json, printable

if TYPE_CHECKING:
    from ota.radio.profile import Profile


def command(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="PROFILE", help="Print this profile as TOML, to copy and edit.", show_default=False
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the shipped radio profiles and their limits. No radio is searched for."""
    from ota.cli.tables import print_table, say
    from ota.experiment.loader import find_file
    from ota.experiment.text import read_text
    from ota.radio.profile import load_profile, shipped_profiles

    shipped = shipped_profiles()
    if name is not None:
        path = find_file(name, shipped, "radio profile")
        profile = load_profile(path)
        if as_json:
            print_json(_document(profile))
        else:
            print(printable("\n".join(read_text(path).splitlines())))
        return
    profiles = [load_profile(path) for path in shipped.values()]
    if as_json:
        print_json([_document(profile) for profile in profiles])
        return
    headers = ("Profile", "TX x RX", "Tunes (MHz)", "Set-up")
    print_table(headers, [(p.name, *_capabilities(p), p.description) for p in profiles], left=headers)
    say("ota radios PROFILE prints all its limits. To use one: --radio PROFILE --set radio.uri=...")


def _document(profile: "Profile") -> dict[str, object]:
    return profile.model_dump(mode="json", include=profile.keys_in_use)


def _capabilities(profile: "Profile") -> tuple[str, str]:
    if not profile.is_hardware:
        return "any", "any"
    size = f"{len(profile.tx_channels)} x {len(profile.rx_channels)}"
    if profile.virtual:
        size = f"{profile.virtual.antennas} x {profile.virtual.antennas}"
    low, high = profile.limits.min_frequency_hz, profile.limits.max_frequency_hz
    return size, f"{low / 1e6:g}-{high / 1e6:g}" if high else "any"
