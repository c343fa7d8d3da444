import pytest
import tomli_w

from tests.support.nodes import SMALL, Command, Threads


@pytest.fixture
def threads(tmp_path):
    nodes = Threads(tmp_path)
    yield nodes
    nodes.close()


@pytest.fixture
def small(tmp_path):
    path = tmp_path / "small.toml"
    path.write_text(tomli_w.dumps(SMALL))
    return path


@pytest.fixture
def start(tmp_path):
    commands = []

    def start_command(*arguments, **options):
        commands.append(Command(tmp_path, *arguments, **options))
        return commands[-1]

    yield start_command
    for command in commands:
        command.close()
