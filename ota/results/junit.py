"""A run's verdicts as JUnit XML, which CI servers show."""

import re
from pathlib import Path
from xml.etree import ElementTree

from ota.files import replacing
from ota.results.limits import judge
from ota.results.run import Run

NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def write_junit(run: Run, path: Path) -> None:
    """Write a test case for each limit, and one for the run itself if it ended early or has no limit."""
    summary = run.summary
    verdicts, name = judge(run.experiment.limits, summary), summary["name"] or "run"
    suites = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(suites, "testsuite", name=name, timestamp=run.header.started[:19])

    def case(title: str, outcome: str, message: str, *more: str) -> None:
        element = ElementTree.SubElement(suite, "testcase", name=title, classname=f"ota.{name}")
        attributes = {} if outcome == "system-out" else {"message": message}
        ElementTree.SubElement(element, outcome, attributes).text = "\n".join([message, *more, str(run.path)])

    if summary["error"]:
        case("run", "error", summary["error"])
    elif not verdicts:
        case("run", "system-out", f"{summary['slots_received']} slots were received. No limit is set.")
    for verdict in verdicts:
        if verdict.passed:
            case(f"limits.{verdict.name}", "system-out", verdict.message)
        else:
            case(f"limits.{verdict.name}", "failure", verdict.message, *summary["advice"])
    for count, tag in {"tests": "testcase", "failures": "*/failure", "errors": "*/error"}.items():
        suite.set(count, str(len(suite.findall(tag))))
    ElementTree.indent(suites)
    text = ElementTree.tostring(suites, encoding="unicode")
    with replacing(path) as partial:
        partial.write_text(f'<?xml version="1.0" encoding="utf-8"?>\n{NOT_IN_XML.sub("?", text)}\n', "utf-8")
