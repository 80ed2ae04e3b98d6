"""The exceptions that we raise on purpose. Each message names its cause and a remedy."""


class StreamfdrError(Exception):
    """Something that the user can fix. The command line prints it with no traceback."""


class ConfigError(StreamfdrError, ValueError):
    """A setting or a parameter is not valid."""


class InputError(StreamfdrError, ValueError):
    """A file cannot be read as events."""


class StateError(StreamfdrError, ValueError):
    """Saved state is damaged, or does not belong where it was offered."""


class NewerFormat(StreamfdrError, ValueError):
    """Saved state was written by a later release. It is not damaged, and must be left alone."""


class Unavailable(StreamfdrError):
    """A server did not answer, or refused us. Trying again later may work."""


class MissingTopic(Unavailable):
    """The topic does not exist."""


class Untestable(StreamfdrError, ValueError):
    """One event cannot be tested. It has spent nothing; `reason` is its dead letter's."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason

    def detached(self) -> "Untestable":
        """A copy to keep. The raised error's traceback would keep many records in memory."""
        return Untestable(self.reason, str(self))
