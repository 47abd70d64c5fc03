"""A driver for a made-up camera. docs/plug-ins.md explains it."""

import threading

import acme_sdk
from pydantic import BaseModel

from sparse4d.drivers import (
    Batch,
    DetectorError,
    DetectorInfo,
    Driver,
    HandOver,
    Instrument,
    SilenceError,
)


class Options(BaseModel, extra="forbid"):
    serial: str


class AcmeDetector:
    def __init__(self, options):
        self._camera = acme_sdk.Camera(options.serial)
        self._stopped = threading.Event()

    def describe(self):
        return DetectorInfo(sensor=self._camera.shape, dtype="<u2", dwell_ms=1)

    def arm(self, exposure):
        self._exposure = exposure
        self._stopped.clear()
        self._camera.arm(len(exposure.positions), exposure.dwell_ms)  # also empties its buffer

    def frames(self):
        number, patience_s = -1, self._exposure.armed_s
        while number < len(self._exposure.positions) - 1:
            try:
                frame = self._camera.read(patience_s)  # None once it is disarmed and empty
            except TimeoutError:
                raise SilenceError("the camera went silent; check its triggers") from None
            except ConnectionError:
                raise DetectorError("lost the camera; check its cable") from None
            if frame is None:
                if self._stopped.is_set():
                    return
                raise DetectorError("another program disarmed the camera; close it")
            number, patience_s = frame.number, self._exposure.silence_s
            yield Batch(number, frame.pixels[None])

    def stop(self):
        self._stopped.set()
        self._camera.disarm()


DRIVER = Driver(Options, lambda options: Instrument(AcmeDetector(options), HandOver()))
