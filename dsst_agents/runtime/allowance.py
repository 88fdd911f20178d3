"""A limit on how much work or space one peer can cause."""

import time


class Allowance:
    """A token bucket. It starts with `most`, and regains `per_second` up to that."""

    def __init__(self, most: float, per_second: float) -> None:
        self._most, self._per_second = most, per_second
        self._left, self._counted_at = most, time.monotonic()

    def spend(self, amount: float = 1.0) -> bool:
        """Take `amount` if that much is left, and say whether it was."""
        if amount > self._left:
            now = time.monotonic()
            self._left = min(self._most, self._left + (now - self._counted_at) * self._per_second)
            self._counted_at = now
            if amount > self._left:
                return False
        self._left -= amount
        return True
