"""`ota selftest`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ota.cli.common import JsonOption, OutFolderOption, SetOption, console, print_json, printable
from ota.cli.running import RadioOption
from ota.errors import RunError

if TYPE_CHECKING:
    from ota.pipeline.selftest.bench import Step

_STYLES = {"pass": "green", "fail": "red", "not checked": "dim"}


def command(
    radio: RadioOption,
    experiment: Annotated[
        str, typer.Argument(metavar="EXPERIMENT", help="Test at this experiment's frequency and sample rate.")
    ] = "first-light",
    out: OutFolderOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Test a cabled radio at low power, and find its best gains. Put an attenuator in every cable first."""
    from ota.pipeline.selftest.run import selftest

    output = console(stderr=as_json)

    def tell(step: "Step") -> None:
        output.print(f"{step.verdict:12}", style=_STYLES[step.verdict], end="")
        output.print(printable(f"{step.name}: {step.summary}"), soft_wrap=True)
        for line in "\n".join(step.changes).splitlines():
            output.print(printable(f"{'':12}{line}"), style="bold", soft_wrap=True)

    result = selftest(radio, experiment, overrides or (), out, tell)
    if as_json:
        print_json(result)
    output.print(printable(f"\nReport: {result['report']}"), soft_wrap=True)
    if result["profile"]:
        lead = "Next: ota run first-light --radio" if result["passed"] else "Profile:"
        output.print(printable(f"{lead} {result['profile']}"), soft_wrap=True)
    if not result["passed"]:
        failed = ", ".join(step["name"] for step in result["steps"] if step["changes"])
        raise RunError(f"The self-test found faults in: {failed}.")
