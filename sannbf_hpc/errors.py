"""The failures that reach a user as one message and an exit status."""


class SannbfError(Exception):
    """A run cannot go on. The message says why, and what to do."""

    exit_status = 1


class InputError(SannbfError):
    """A file, setting or folder that the user gave cannot be used."""

    exit_status = 2


class StorageError(SannbfError):
    """A file of the run folder could not be written."""


class DivergedError(SannbfError):
    """The optimization keeps producing numbers that are not finite."""


class Interrupted(SannbfError):
    """The run stopped on request with its work saved; the same command resumes it."""

    exit_status = 75  # EX_TEMPFAIL
