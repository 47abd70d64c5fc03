"""Asks for the beam to stop, again and again, until that is confirmed."""

import threading
import time
from collections.abc import Callable

from sparse4d._errors import one_line

ANSWER_S = 0.5  # a stop that takes longer is reported as unconfirmed meanwhile
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.01, 0.5
_OVERTAKE_S = 2.0  # then a call that hangs is left behind, and another is made
_LONGEST_OVERTAKE_S = 30.0


class BeamStop:
    """Each call runs on a thread of its own, so a generator that hangs holds up nobody."""

    def __init__(self, stop: Callable[[], None] | None, *, overtake: bool = True) -> None:
        """Without `stop` there is nobody to ask, and nothing to confirm.

        Turn `overtake` off if `stop` must not be called while an earlier call hangs.
        """
        self._stop, self._overtake = stop, overtake
        self._changed = threading.Condition()
        self._asked = self._confirmed = self._calls = 0
        self._asked_at_s = 0.0
        self._refusal: str | None = None
        self.whom = "the scan generator"
        self.blanked_at_s: float | None = None
        """When a stop was first confirmed since `beam_started`."""

    @property
    def problem(self) -> str | None:
        """Why the beam may be on although it was told to stop."""
        with self._changed:
            if self._confirmed == self._asked:
                return None
            overdue = time.monotonic() - self._asked_at_s >= ANSWER_S
            return self._refusal or (f"{self.whom} does not answer" if overdue else None)

    @property
    def refusal(self) -> str | None:
        return self._refusal

    def beam_started(self) -> None:
        with self._changed:
            self.blanked_at_s = None

    def ask(self) -> None:
        """Return at once. Only a call that begins from now on can confirm it."""
        if self._stop is None:
            return
        with self._changed:
            if self._confirmed == self._asked:
                self._asked_at_s, self._refusal = time.monotonic(), None
                threading.Thread(target=self._insist, name="stop-beam", daemon=True).start()
            self._asked += 1

    def wait(self, timeout_s: float) -> bool:
        """Return whether the stop is confirmed."""
        with self._changed:
            return self._changed.wait_for(lambda: self._confirmed == self._asked, timeout_s)

    def give_up(self) -> None:
        with self._changed:
            self._confirmed = self._asked
            self._changed.notify_all()

    def _insist(self) -> None:
        pause_s = _FIRST_PAUSE_S
        with self._changed:
            since_s = self._asked_at_s
            while self._confirmed < self._asked and self._asked_at_s == since_s:
                self._calls += 1
                threading.Thread(target=self._call, name="stop-beam", daemon=True).start()
                patience_s = min(_OVERTAKE_S * self._calls, _LONGEST_OVERTAKE_S)
                self._changed.wait(patience_s if self._overtake else None)
                if self._refusal and not self.wait(pause_s):
                    pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _call(self) -> None:
        asked, refusal = self._asked, None
        try:
            assert self._stop is not None
            self._stop()
        except BaseException as error:  # whatever a vendor's library raises
            refusal = one_line(error)[:1000]
        with self._changed:
            self._calls -= 1
            if refusal is not None:
                self._refusal = refusal
            elif asked > self._confirmed:
                self._confirmed = asked
                if asked == self._asked:
                    self.blanked_at_s = self.blanked_at_s or time.monotonic()
            self._changed.notify_all()
