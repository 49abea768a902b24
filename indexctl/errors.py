"""The errors that reach a user. Each says what is wrong, where, and how to fix it."""


class IndexctlError(Exception):
    """A failure with a message for the user and an exit code for the shell."""

    exit_code = 2


class UsageError(IndexctlError):
    """A command or function was called wrongly."""


class MethodologyError(IndexctlError):
    """A methodology is wrong. The message lists every fault found, one a line."""


class DataError(IndexctlError):
    """Market data or another input file is bad or missing."""

    exit_code = 3


class RulesError(IndexctlError):
    """The rules cannot be met on these data."""

    exit_code = 4


class ReviewHeldError(RulesError):
    """A guard rail holds a review back until someone accepts it."""


class OutputError(IndexctlError):
    """The output is locked, unwritable, or already published with other content."""

    exit_code = 5


INTERNAL_ERROR = 70


def describe_failure(error: Exception) -> tuple[int, str]:
    """The exit code and message for any exception."""
    if isinstance(error, IndexctlError):
        return error.exit_code, str(error)
    if isinstance(error, OSError):
        return OutputError.exit_code, f"{error}. Check the path, its permissions and the free space."
    fault = f"{type(error).__name__}: {error}"
    return INTERNAL_ERROR, f"indexctl has a fault ({fault}). Please report it, with the output of --debug."
