"""The errors that are meant for users: each carries one message that names the cause."""


class DsstError(Exception):
    """Something could not be done."""


class InputError(DsstError, ValueError):
    """Bad input. The message names the file, the place and the cure."""


class Unsolvable(DsstError):
    """The input is well formed, but the state cannot be tracked or reconstructed."""
