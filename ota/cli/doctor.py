from dataclasses import asdict

from ota.cli.common import JsonOption, console, print_json, printable


def command(as_json: JsonOption = False) -> None:
    """Check the radio drivers, and print the fix for any that will not load. No radio is contacted."""
    from ota.radio.hardware.libraries import check_pluto, check_soapy, check_uhd

    findings = [check_pluto(), check_soapy(), check_uhd()]
    if as_json:
        print_json({"drivers": [asdict(finding) for finding in findings]})
        return
    output = console()
    for finding in findings:
        output.print("ok   " if finding.ok else "fix  ", style="green" if finding.ok else "yellow", end="")
        output.print(printable(f"{finding.name}: {finding.detail}"), soft_wrap=True)
        for line in finding.fix:
            output.print(printable(f"         {line}"), style="bold", soft_wrap=True)
    if not all(finding.ok for finding in findings):
        output.print("\nMend only the driver of the radio you have. The loopback needs none.")
