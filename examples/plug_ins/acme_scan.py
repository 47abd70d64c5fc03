"""A driver for a made-up scan generator. docs/plug-ins.md explains it."""

import acme_sdk
from pydantic import BaseModel

from sparse4d.drivers import ScannerDriver, ScannerInfo


class Options(BaseModel, extra="forbid"):
    serial: str


class AcmeGenerator:
    def __init__(self, options):
        self._engine = acme_sdk.Engine(options.serial)

    def load(self, exposure):  # moves nothing
        self._engine.upload(exposure.positions, exposure.scan_shape, exposure.dwell_ms)
        self._engine.on_error = exposure.report_failure  # ends the scan with that text

    def start(self):  # plays the list once, with a trigger at each position
        self._engine.run()

    def stop(self):  # at any time, from any thread; raises unless blanked
        self._engine.abort()
        self._engine.blank()


def describe(options):  # optional; only reads
    return ScannerInfo(description=acme_sdk.Engine(options.serial).model, settle_ms=0.02)


DRIVER = ScannerDriver(Options, AcmeGenerator, describe)
