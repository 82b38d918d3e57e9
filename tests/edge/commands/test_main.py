import subprocess
import sys

from edge.commands.main import COMMANDS
from tests.cli import akooc


def test_the_list_of_commands_has_their_summaries_and_loads_none_of_them():
    code = "import atexit, sys; atexit.register(lambda: print('numpy' in sys.modules)); import edge.__main__"
    done = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True, check=True)
    *_, loaded = lines = done.stdout.splitlines()
    rows = dict(line.split(maxsplit=1) for line in lines[lines.index("Commands:") + 1 : -1])
    assert (tuple(rows), rows["pmu"], loaded) == (COMMANDS, "Show what a PMU sends, live or from a file.", "False")


def test_a_mistyped_command_is_bad_input():
    code, output = akooc("chek", "site.toml")
    assert (code, "No such command 'chek'" in output) == (2, True)
