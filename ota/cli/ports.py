"""ota ports"""

from typing import Annotated

import typer

from ota.cli.common import JsonOption

_FILTERS, _MODES = "Filters", "Other questions"


def _filter(help: str, *names: str, metavar: str = "N", panel: str = _FILTERS) -> object:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False, rich_help_panel=panel)


def command(
    link: Annotated[str | None, _filter("uplink or downlink.", "--link", metavar="LINK")] = None,
    dmrs_type: Annotated[
        str | None, _filter("type1, type2, etype1 or etype2.", "--type", metavar="TYPE")
    ] = None,
    max_length: Annotated[int | None, _filter("maxLength, 1 or 2.")] = None,
    rank: Annotated[int | None, _filter("The number of ports.")] = None,
    codewords: Annotated[int | None, _filter("1 or 2.")] = None,
    table: Annotated[
        str | None, _filter("Its name, like 7.3.1.1.2-45, or just 45.", "--table", metavar="NAME")
    ] = None,
    value: Annotated[int | None, _filter("The value of the field.")] = None,
    ports: Annotated[
        str | None,
        _filter("Find the values for these ports, like 0-3,8-11.", "--ports", "--find", metavar="LIST"),
    ] = None,
    cdm_groups: Annotated[int | None, _filter("CDM groups without data.")] = None,
    length: Annotated[int | None, _filter("Front-loaded symbols.")] = None,
    tables: Annotated[
        str,
        typer.Option(
            metavar="SET", help="standard, mirrored, mu-flags, su-mu-epre, codeword-aligned, or a CSV file."
        ),
    ] = "standard",
    diff: Annotated[
        str | None, _filter("Show how the set differs from this one.", metavar="SET", panel=_MODES)
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="List invalid and duplicate rows.", rich_help_panel=_MODES)
    ] = False,
    assign: Annotated[
        str | None,
        _filter("Give ports to paired UEs of these ranks, like 2,2,4.", metavar="RANKS", panel=_MODES),
    ] = None,
    order: Annotated[
        str | None,
        _filter(
            "With --assign: across-groups (default) or within-group.",
            "--order",
            metavar="ORDER",
            panel=_MODES,
        ),
    ] = None,
    details: Annotated[
        bool,
        typer.Option("--details", help="With --json, add what selects each table, and each row's flags."),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """List, search and compare the DCI antenna-port tables."""
    from ota.cli import port_listing
    from ota.errors import InputError

    if sum((diff is not None, check, assign is not None)) > 1 or (order is not None and assign is None):
        raise InputError("Give one of --diff, --check and --assign; --order goes with --assign.")
    wanted = port_listing.Filters.parse(
        link, dmrs_type, max_length, rank, codewords, table, value, ports, cdm_groups, length
    )
    if assign is not None:
        port_listing.show_assignment(tables, wanted, assign, order or "across-groups", as_json)
    elif diff is not None:
        port_listing.show_differences(tables, diff, wanted, as_json)
    elif check:
        port_listing.show_defects(tables, wanted, as_json)
    else:
        port_listing.show_rows(tables, wanted, as_json, details)
