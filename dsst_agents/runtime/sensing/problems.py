"""What is wrong at a node, for its log and its output."""

import logging
from collections import defaultdict

from dsst_agents.formats.problems import printable
from dsst_agents.runtime.allowance import Allowance

_SAID_EVERY = 60.0  # seconds; a fault mostly recurs at every tick

log = logging.getLogger(__name__)


class Problems:
    """Holds a sentence for each subject that has a problem. Any thread may use it."""

    def __init__(self, who: str) -> None:
        self._who = who
        self._present: dict[str, str] = {}
        self._logged: set[str] = set()
        self._allowed: dict[str, Allowance] = defaultdict(lambda: Allowance(2, 1 / _SAID_EVERY))

    @property
    def present(self) -> list[str]:
        return list(self._present.copy().values())

    def begin(self, subject: str, text: str) -> None:
        """Note a problem that lasts until `end`. It is logged once."""
        self._present[subject] = printable(text)
        if subject not in self._logged and self.mention(subject, text):
            self._logged.add(subject)

    def end(self, subject: str, text: str) -> None:
        """Log the end of a problem, if its beginning was logged."""
        self._present.pop(subject, None)
        if subject in self._logged:
            self._logged.discard(subject)
            log.error("%s: %s", self._who, printable(text))

    def mention(self, subject: str, text: str) -> bool:
        """Log something that has happened, unless its subject was logged lately."""
        if allowed := self._allowed[subject].spend():
            log.error("%s: %s", self._who, printable(text))
        return allowed
