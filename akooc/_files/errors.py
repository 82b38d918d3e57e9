"""The two errors that reach a user as a message and an exit code, never as a traceback."""


class InputError(ValueError):
    """A file, key or argument is wrong. The message names it and the cause. Exit code 2."""


class LinkError(RuntimeError):
    """A device, a port or the bench broke, so there is no result. Exit code 3."""
