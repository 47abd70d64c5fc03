"""Plays a list on the card: fills its buffer, keeps it filled, and watches over the run."""

import contextlib
import threading
import time

from sparse4d._errors import one_line
from sparse4d.drivers._interface import DetectorError, Exposure
from sparse4d.drivers._nidaq.card import Card
from sparse4d.drivers._nidaq.options import NidaqOptions
from sparse4d.drivers._nidaq.waveform import LONGER_AT_MOST, Waveform, timing

_PIECE_S = 0.1
_FEWEST_SAMPLES, MOST_SAMPLES = 2048, 32_768  # in a piece; a stop may have to wait for one
_PIECES_IN_BUFFER = 32
_LOOK_EVERY_S = 0.02
_CLOCK_PAUSE_S = 1.0  # beyond three dwells; the beam stands lit on one position meanwhile
_LAST_FRAME_S = 0.25  # beyond its dwell; the stop has usually come long before


class _Run:
    """One list, from its loading to its stop."""

    def __init__(self, card: Card, options: NidaqOptions, exposure: Exposure) -> None:
        self.exposure, self.started, self.ended = exposure, False, threading.Event()
        self._card, self._follows_camera = card, options.clock == "camera"
        self._edges, self._edge_at_s = 0, 0.0
        ticks = timing(options, exposure.dwell_ms, card.fastest_hz())
        waveform, rate_hz = Waveform(options, exposure, ticks), 1 / ticks.tick_s
        piece = min(max(round(_PIECE_S * rate_hz), _FEWEST_SAMPLES), MOST_SAMPLES)
        largest = max(piece, waveform.samples_per_position)
        room = min(_PIECES_IN_BUFFER * largest, waveform.samples)
        card.start_watchdog()
        kept_hz = card.prepare(rate_hz, waveform.samples, room)
        if not (self._follows_camera or 1 - 1e-6 <= rate_hz / kept_hz <= LONGER_AT_MOST):
            raise DetectorError(
                f"the card would keep {kept_hz:.6g} samples a second instead of {rate_hz:.6g}, "
                "which changes the dwell; choose a rounder dwell and settle_us"
            )
        self._pieces = waveform.pieces(piece)
        self._next = next(self._pieces, None)
        while written := self._write_if_it_fits(room):
            room -= written
            card.calm_watchdog()

    def tend(self) -> float | None:
        """Do what is due. Return the time until more is, or None if the list has been played."""
        self._card.calm_watchdog()
        if not self.started:
            return _LOOK_EVERY_S
        if self._card.is_done() or (self._follows_camera and self._clock_has_ended()):
            return None
        return 0 if self._next and self._write_if_it_fits(self._card.room()) else _LOOK_EVERY_S

    def count_edges(self) -> None:
        """Say how many positions the camera's clock has played."""
        if not (self.started and self._follows_camera):
            return
        with contextlib.suppress(DetectorError):
            self._edges = self._card.generated()
        listed = len(self.exposure.positions)
        stray = max(self._edges - listed, 0)
        # Each stray edge has pushed one of the last frames into the blanked end.
        self.exposure.report_played(max(min(self._edges, listed) - stray, 0))
        if stray:
            self.exposure.report_failure(
                f"the card counted at least {self._edges} clock edges for {listed} positions, so "
                "frames after a stray one lie at wrong positions; check the cable from the camera"
            )

    def _write_if_it_fits(self, room: int) -> int:
        if (piece := self._next) is None or len(piece[1]) > room:
            return 0
        self._card.write(piece)
        self._next = next(self._pieces, None)
        return len(piece[1])

    def _clock_has_ended(self) -> bool:
        edges, now_s, dwell_s = (
            self._card.generated(),
            time.monotonic(),
            self.exposure.dwell_ms / 1e3,
        )
        if edges != self._edges:
            self._edges, self._edge_at_s = edges, now_s
        if edges >= len(self.exposure.positions):
            return now_s - self._edge_at_s > dwell_s + _LAST_FRAME_S
        if edges and now_s - self._edge_at_s > 3 * dwell_s + _CLOCK_PAUSE_S:
            raise DetectorError(
                f"the camera's clock stopped after {edges} of {len(self.exposure.positions)} "
                "edges; check the camera, and the cable from it"
            )
        return False


class NidaqGenerator:
    def __init__(self, options: NidaqOptions) -> None:
        self._options, self._card = options, Card(options)
        self._lock = threading.Lock()  # guards the card and the run
        self._run: _Run | None = None

    def load(self, exposure: Exposure) -> None:
        with self._lock:
            self._end()
            try:
                self._run = _Run(self._card, self._options, exposure)
            except BaseException:
                with contextlib.suppress(DetectorError):
                    self._end()
                raise
            threading.Thread(
                target=self._tend, args=(self._run,), name="nidaq", daemon=True
            ).start()

    def start(self) -> None:
        with self._lock:
            if (run := self._run) and not run.started:  # or else a stop has come first
                run.started = True
                self._card.start()

    def stop(self) -> None:
        if run := self._run:
            run.ended.set()  # or the thread that tends it might take the lock again and again
        with self._lock:
            self._end()

    def _tend(self, run: _Run) -> None:
        pause_s: float | None = 0
        while pause_s is not None and not run.ended.wait(pause_s):
            with self._lock:
                if run.ended.is_set():
                    return
                try:
                    pause_s = run.tend()
                except Exception as error:  # whatever it is, nobody keeps the buffer filled now
                    pause_s = None
                    run.exposure.report_failure(one_line(error))
                if pause_s is None:
                    with contextlib.suppress(DetectorError):  # the stop that follows will insist
                        self._end()

    def _end(self) -> None:
        run, self._run = self._run, None
        try:
            if run is not None:
                run.ended.set()
                run.count_edges()
        finally:
            self._card.blank_and_park()
