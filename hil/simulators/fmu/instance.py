"""An FMU's file, and one running copy of it."""

import contextlib
import ctypes
import subprocess
import weakref
import zipfile
from collections import deque
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import fmpy
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException

from akooc._files.errors import InputError, LinkError
from akooc._files.text import printable
from hil.simulators.fmu.ports import Port

MAX_GB = 4  # unpacked

_said: deque[str] = deque(maxlen=3)  # the last warnings and errors of any FMU; FMPy has one logger for a process


def describe(path: Path) -> Any:
    """FMPy's model description, of an FMU that can run here."""
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    except OSError as error:
        raise InputError(f"{path}: it cannot be read: {error.strerror}") from None
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError(f"{path}: it is no zip archive, or is cut short; export or copy the FMU again") from None
    if sum(sizes.values()) > MAX_GB << 30:
        raise InputError(f"{path}: it unpacks to more than the limit of {MAX_GB} GB")
    if "modelDescription.xml" not in sizes:
        raise InputError(f"{path}: it is no FMU, since there is no modelDescription.xml at the top of the archive")
    with _as_bad_input(f"{path}: its modelDescription.xml cannot be read"):
        description = fmpy.read_model_description(path, validate=False)  # tools often stray from the schema
    if description.fmiVersion == "1.0" or description.coSimulation is None:
        kind = "of FMI 1" if description.fmiVersion == "1.0" else "for model exchange only, so it has no solver"
        raise InputError(f"{path}: it is {kind}; export it for co-simulation, by FMI 2 or 3")
    platform = fmpy.platform if description.fmiVersion == "2.0" else fmpy.platform_tuple
    binary = f"binaries/{platform}/{description.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}"
    if binary not in sizes:
        has = ", ".join(fmpy.supported_platforms(path)) or "none"
        raise InputError(
            f"{path}: it has no binary for this machine, {binary}. Its platforms are: {has}. "
            "Export it on Linux, or with its C code for `fmpy compile`"
        )
    return description


class Instance:
    """It starts in FMI's initialisation mode. A call that fails raises LinkError, with what the FMU said."""

    def __init__(self, path: Path, description: Any) -> None:
        # Each run has its own copy of the binary, since many keep their state in globals. Another process removes it,
        # so that this happens also when a campaign's worker is ended without notice.
        folder = mkdtemp(prefix="akooc-fmu-")
        remove = ["sh", "-c", 'read _; rm -rf -- "$0"', folder]
        remover = subprocess.Popen(remove, stdin=subprocess.PIPE, start_new_session=True)
        self._to_free: list[Any] = []
        weakref.finalize(self, _close, self._to_free, remover)
        with _as_bad_input(f"{path}: it cannot be unpacked"):
            fmpy.extract(path, folder)
        is_fmi2, identifier = description.fmiVersion == "2.0", description.coSimulation.modelIdentifier
        _said.clear()
        # FMPy stays in the binary's folder if loading fails.
        with _as_bad_input(f"{path}: it cannot be started"), contextlib.chdir(Path.cwd()):
            slave = fmi2.FMU2Slave if is_fmi2 else fmi3.FMU3Slave
            self._fmu = slave(guid=description.guid, modelIdentifier=identifier, unzipDirectory=folder)
            self._fmu.instantiate(**({"callbacks": _callbacks()} if is_fmi2 else {"logMessage": _log}))
        self._to_free.append(self._fmu)
        if is_fmi2:
            self.call("setupExperiment")
        self.call("enterInitializationMode")

    def set(self, port: Port, value: float) -> None:
        self.call(f"set{port.type}", [port.reference], [value if port.scale == 1 else value / port.scale])

    def get(self, port: Port) -> float:
        return self.call(f"get{port.type}", [port.reference])[0] * port.scale

    def step(self, from_s: float, step_s: float) -> None:
        flags = self.call("doStep", from_s, step_s)
        if flags and flags[1]:
            raise LinkError("it asked to end the simulation")

    def call(self, function: str, *arguments: Any) -> Any:
        try:
            return getattr(self._fmu, function)(*arguments)
        except FMICallException as error:
            if error.status >= fmi2.fmi2Fatal:  # FMI then allows no further call
                self._to_free.clear()
            raise LinkError(f"{str(error).removesuffix('.')}{_last_words()}") from None


@contextlib.contextmanager
def _as_bad_input(what: str) -> Iterator[None]:
    """FMPy raises a plain Exception for most things."""
    try:
        yield
    except Exception as error:
        raise InputError(f"{what}: {printable(str(error), 500).removesuffix('.')}{_last_words()}") from None


def _last_words() -> str:
    words = f'. It said: "{" ".join(dict.fromkeys(_said))}"' if _said else ""
    _said.clear()
    return words


def _log(*arguments: Any) -> None:
    *_, status, _, message = arguments
    if status and message:
        _said.append(printable(" ".join(message.decode(errors="replace").split()), 300))


@cache
def _callbacks() -> Any:
    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(_log)
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)
    with contextlib.suppress(OSError):  # it fills in a message's %s and %g, and FMPy lacks it on some platforms
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
    return callbacks


def _close(fmus: list[Any], remover: "subprocess.Popen[bytes]") -> None:
    for fmu in fmus:
        fmu.freeInstance()
    remover.communicate()
