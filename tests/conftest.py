import json
import os
from dataclasses import dataclass
from pathlib import Path

# Test workers share the cores, and threaded BLAS would fight over them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
REFERENCE = Path(os.environ.get("OTA_REFERENCE_DIR", ROOT.parent / "shared")).resolve()
NO_RECORDINGS = "No outside recordings"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    excused = NO_RECORDINGS in str(report.longrepr) and not REFERENCE.is_dir()
    if report.skipped and os.environ.get("CI") and not excused:
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def tabulated():
    return ROOT / "tests" / "tables"


@pytest.fixture(scope="session")
def reference():
    """Other people's recordings, which may not be part of the project."""
    if not (REFERENCE / "recordings").is_dir():
        pytest.skip(f"{NO_RECORDINGS} in {REFERENCE}; set OTA_REFERENCE_DIR")
    return REFERENCE


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capfd, monkeypatch, tmp_path):
    """Run the command line in this process, in an empty folder."""
    from ota.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")

    def run(*arguments):
        capfd.readouterr()
        monkeypatch.setattr("sys.argv", ["ota", *map(str, arguments)])
        try:
            status = main()
        except SystemExit as stop:
            status = stop.code
        return Outcome(status or 0, *capfd.readouterr())

    return run


@pytest.fixture
def no_report(monkeypatch):
    """Drawing a run's page takes longer than the run."""
    monkeypatch.setattr("ota.report.run_page.write_report", lambda run: None)
