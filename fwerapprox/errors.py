"""The errors that users are meant to read."""


class FwerApproxError(Exception):
    """A problem that the user can put right. The message says how."""


class DataError(FwerApproxError, ValueError):
    """The files or values cannot be analysed. The command exits with status 1."""


class UsageError(FwerApproxError, ValueError):
    """The options are out of range or contradict each other. The command exits with status 2."""
