"""The two errors that reach a user as a message and an exit code, never as a traceback."""

from collections.abc import Iterable

MAX_PROBLEMS = 50  # listed; the rest are counted


class InputError(ValueError):
    """A file, key or argument is wrong. The message names it and the cause. Exit code 2."""


class LinkError(RuntimeError):
    """A device, a port or the bench broke, so there is no result. Exit code 3."""


def refusal(origin: object, problems: list[str]) -> InputError:
    """All the problems at once, each on a line that names the file."""
    more = [f"and {len(problems) - MAX_PROBLEMS} more problems"] * (len(problems) > MAX_PROBLEMS)
    return InputError("\n".join(f"{origin}: {problem}" for problem in problems[:MAX_PROBLEMS] + more))


def refuse(origin: object, problems: Iterable[str]) -> None:
    """Raise the `refusal` if there are any. A line that comes twice, or already names the file, does so once."""
    if lines := [line.removeprefix(f"{origin}: ") for problem in problems for line in problem.splitlines()]:
        raise refusal(origin, [*dict.fromkeys(lines)])
