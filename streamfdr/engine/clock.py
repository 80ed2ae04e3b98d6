"""A partition's time, which comes only from its records."""


class Clock:
    def __init__(self) -> None:
        self.now = -1
        self.first = -1  # the first time shown; kept only where something can fall due

    def deadline(self, since: int, span: int) -> int:
        """What came before the clock had started counts from when it did."""
        return max(since, self.first) + span
