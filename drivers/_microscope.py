"""A Thermo Fisher (FEI) column behind temscript's server: its settings, and its own blanker."""

import contextlib
import math
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, Literal

from sparse4d._detector import MicroscopeReading
from sparse4d._errors import one_line
from sparse4d.drivers._checks import require_extra
from sparse4d.drivers._interface import DetectorError, ScanError
from sparse4d.drivers._network import NetworkOptions, Port

# Our name, temscript's, and the factor between their units. Not every column offers each.
_SETTINGS = (
    ("family", "family", None),
    ("instrument_mode", "instrument_mode", None),
    ("column_valves_open", "column_valves_open", None),
    ("spot_size_index", "spot_size_index", None),
    ("indicated_camera_length_mm", "indicated_camera_length", 1e3),
    ("stem_magnification", "stem_magnification", 1),
    ("stem_rotation_deg", "stem_rotation", 180 / math.pi),
    ("probe_defocus_nm", "probe_defocus", 1e9),
    ("convergence_angle_mrad", "convergence_angle", 1e3),
)


class MicroscopeOptions(NetworkOptions):
    driver: Literal["temscript"]
    port: Port = 8080


class Microscope:
    """Each call has a client of its own: one is not thread-safe, and is dead after a timeout."""

    def __init__(self, options: MicroscopeOptions) -> None:
        require_extra("temscript", "temscript")
        import temscript  # now, so that no stop has to wait for it

        self._options, self._connect = options, temscript.RemoteMicroscope
        self._address = f"{options.host}:{options.port}"
        self.may_unblank = False
        """The plan has said that it will be unblanked, or the blank is our own."""

    def read(self) -> MicroscopeReading:
        """Change nothing."""
        with self._client() as client:
            voltage_kv, blanked = client.get_voltage(), client.get_beam_blanked()
            settings = {}
            for name, theirs, factor in _SETTINGS:
                with contextlib.suppress(KeyError, RuntimeError):  # how the server says no
                    value = getattr(client, f"get_{theirs}")()
                    if value is not None and (factor is None or math.isfinite(value)):
                        settings[name] = value if factor is None else float(f"{value * factor:.9g}")
            if not settings.get("indicated_camera_length_mm"):  # 0 in imaging mode
                settings.pop("indicated_camera_length_mm", None)
            return MicroscopeReading(
                source=f"temscript at {self._address}",
                read_at=datetime.now(UTC),
                voltage_kv=voltage_kv if voltage_kv >= 0.1 else None,
                blanked=blanked,
                settings=settings,
            )

    def is_blanked(self) -> bool:
        with self._client() as client:
            return bool(client.get_beam_blanked())

    def check_unblanking(self, *, blanked: bool) -> None:
        if blanked and not self.may_unblank:
            raise ScanError(
                "somebody has blanked the beam at the microscope since this acquisition was asked "
                "for, and it stays blanked; unblank it there, and ask again"
            )

    def unblank(self) -> None:
        self.check_unblanking(blanked=(blanked := self.is_blanked()))
        self.may_unblank = False
        if blanked:
            with self._client() as client:
                self._set(client, blanked=False)

    def blank(self) -> None:
        with self._client() as client:
            with contextlib.suppress(KeyError, RuntimeError):
                self.may_unblank |= not client.get_beam_blanked()
            self._set(client, blanked=True)

    def _set(self, client: Any, *, blanked: bool) -> None:
        client.set_beam_blanked(blanked)
        if bool(client.get_beam_blanked()) != blanked:
            raise ScanError(
                f"the microscope at {self._address} did not {'' if blanked else 'un'}blank the "
                "beam when it was told to; look at its own screen"
            )

    @contextlib.contextmanager
    def _client(self) -> Iterator[Any]:
        options = self._options
        try:
            # Never its other transport, which unpickles the answer.
            yield self._connect((options.host, options.port), "JSON", options.timeout_s)
        except DetectorError:
            raise
        except Exception as error:  # its client passes on whatever HTTP and JSON raise
            raise ScanError(
                f"the microscope at {self._address} does not answer as it should "
                f"({one_line(error)[:200]}); check that temscript-server is running there"
            ) from None
