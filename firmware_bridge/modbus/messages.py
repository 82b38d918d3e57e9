"""Requests and their outcomes, apart from any framing."""

from collections.abc import Callable, Generator
from typing import Literal, NamedTuple, TypeVar

READ_COILS, READ_DISCRETE, READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY = 1, 2, 3, 4, 6, 16
BIT_READS = (READ_COILS, READ_DISCRETE)  # their replies have a word of 0 or 1 for each bit
MAX_READ, MAX_WRITE = 125, 123

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, BUSY = 1, 2, 3, 4, 6
NO_PATH, NO_TARGET = 10, 11  # from a gateway
_EXCEPTIONS = {
    ILLEGAL_FUNCTION: "illegal function",
    ILLEGAL_ADDRESS: "illegal address",
    ILLEGAL_VALUE: "illegal value",
    DEVICE_FAILURE: "device failure",
    BUSY: "busy",
    NO_PATH: "the gateway has no path to this unit",
    NO_TARGET: "the gateway got no reply from this unit",
}

Words = tuple[int, ...]


class Request(NamedTuple):
    function: int
    address: int  # on the wire
    size: int  # in registers or bits
    values: Words = ()  # of a write

    @property
    def read_bytes(self) -> int:
        return (self.size + 7) // 8 if self.function in BIT_READS else 2 * self.size

    def __str__(self) -> str:
        what = {READ_COILS: "coil", READ_DISCRETE: "discrete input"}.get(self.function, "register")
        span = f"{what} {self.address}" if self.size == 1 else f"{self.size} {what}s at {self.address}"
        return f"{'write' if self.values else 'read'} of {span}"


class Failure(Exception):
    """A request had no good reply. Only "refused" says that the device is there, and none says "not applied"."""

    def __init__(self, kind: Literal["silent", "broken", "refused", "expired"], message: str, code: int = 0) -> None:
        super().__init__(message)
        self.kind = kind
        self.code = code

    @property
    def timed_out(self) -> bool:
        """Nothing came back, not even from a gateway."""
        return self.kind == "silent" and not self.code

    @property
    def absent(self) -> bool:
        """The refusal is about the address, and not about the device's state."""
        return self.code in (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE)


def refusal(request: Request, code: int) -> Failure:
    meaning = f" ({_EXCEPTIONS[code]})" if code in _EXCEPTIONS else ""
    kind: Literal["silent", "refused"] = "silent" if code in (NO_PATH, NO_TARGET) else "refused"
    return Failure(kind, f"the {request} was refused with exception {code}{meaning}", code)


def silence(timeout_s: float) -> Failure:
    return Failure("silent", f"no reply within {1000 * timeout_s:.0f} ms")


def mismatch(request: Request) -> Failure:
    return Failure("broken", f"the reply does not match the {request}")


Outcome = Words | Failure

T = TypeVar("T")

# Yields requests and is sent their replies; a Failure is raised where it yielded. It does no I/O of its own.
Conversation = Generator[Request, Words, T]


def converse(conversation: Conversation[T], ask: Callable[[Request], Outcome]) -> T:
    """Run a conversation to its end, one request after another."""
    try:
        request = next(conversation)
        while True:
            outcome = ask(request)
            request = conversation.throw(outcome) if isinstance(outcome, Failure) else conversation.send(outcome)
    except StopIteration as end:
        return end.value
