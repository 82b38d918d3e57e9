"""A controller that is not the bench's own: its name, how to start it, and where it finds the devices."""

import re
from dataclasses import dataclass
from pathlib import Path

EXTERNAL = "external"  # the name of one that was given none
HOST, PMU_PORT, MODBUS_PORT = "127.0.0.1", 4712, 5020
SITE, REGISTERS, LOG = "site.toml", "registers.csv", "controller.log"

_PLACEHOLDER = re.compile(r"\{site\}|\{registers\}")


@dataclass(frozen=True, slots=True)
class Outside:
    name: str
    folder: Path  # for SITE, REGISTERS and LOG
    command: tuple[str, ...] = ()  # empty if somebody else starts it
    host: str = HOST
    pmu_port: int = PMU_PORT  # the first of as many as it takes; 0 for any free ones
    modbus_port: int = MODBUS_PORT
    wait_s: float = 0.0  # for its first request; 0 is for ever
    layout: str = ""  # in a batch, a digest of the one set of devices that it is configured for

    @property
    def follows_the_files(self) -> bool:
        """Whether it is told each test's devices and addresses."""
        return any(map(_PLACEHOLDER.search, self.command))

    @property
    def words(self) -> list[str]:
        """Its command, with the files' paths put in. A path stays within its word, whatever it holds."""
        paths = {"{site}": self.folder.absolute() / SITE, "{registers}": self.folder.absolute() / REGISTERS}
        return [_PLACEHOLDER.sub(lambda found: str(paths[found[0]]), word) for word in self.command]

    @property
    def options(self) -> list[str]:
        """Those of `akooc-hil serve` that differ from their defaults."""
        given = {
            "--outside": (self.name, EXTERNAL),
            "--command": (" ".join(map(_quoted, self.command)), ""),
            "--host": (self.host, HOST),
            "--pmu-port": (self.pmu_port, PMU_PORT),
            "--modbus-port": (self.modbus_port, MODBUS_PORT),
        }
        return [word for flag, (value, usual) in given.items() if value != usual for word in (flag, str(value))]


def _quoted(word: str) -> str:
    """For `shlex.split`. The whole command will stand in single quotes, so this uses double ones."""
    return word if re.fullmatch(r"""[^\s'"\\]+""", word) else '"' + re.sub(r'["\\]', r"\\\g<0>", word) + '"'
