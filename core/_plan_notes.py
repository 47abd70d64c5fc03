"""What a plan must say of the scan generator and the microscope that will carry it out."""

from sparse4d._detector import DetectorInfo, MicroscopeReading
from sparse4d._optics import Optics


def equipment_warnings(
    detector: DetectorInfo, optics: Optics, dwell_ms: float | None
) -> tuple[str, ...]:
    warnings, scanner, reading = [], detector.scanner, detector.microscope
    if scanner and detector.simulated:
        warnings.append(
            f"The frames are simulated, but the scan generator {scanner.name} moves a real beam."
        )
    if scanner and dwell_ms and scanner.settle_ms > 0.1 * dwell_ms:
        warnings.append(
            f"The beam settles for {scanner.settle_ms:.3g} ms before each {dwell_ms:.3g} ms dwell. "
            f"Unless it is blanked meanwhile, the dose is {1 + scanner.settle_ms / dwell_ms:.3g} "
            "times the estimate."
        )
    if reading and reading.blanked:
        warnings.append(
            "The beam is blanked at the microscope, and stays so: unblank it as your scan begins."
            if detector.hand_over
            else "The beam is blanked at the microscope. Starting this plan unblanks it."
        )
    if reading and reading.voltage_kv is None:
        warnings.append("The microscope's high tension is off, so there is no beam.")
    if reading and reading.settings.get("column_valves_open") is False:
        warnings.append("The microscope's column valves are closed; open them before you start.")
    return (*warnings, *voltage_warnings(reading, optics))


def voltage_warnings(reading: MicroscopeReading | None, optics: Optics) -> tuple[str, ...]:
    if reading is None or is_same_voltage(reading.voltage_kv, optics.voltage_kv):
        return ()
    return (
        f"The microscope reported {reading.voltage_kv:g} kV, but {optics.voltage_kv:g} kV was "
        "given and is used. Check which is right.",
    )


def is_same_voltage(one_kv: float | None, other_kv: float | None) -> bool:
    """An unknown one contradicts nothing."""
    return one_kv is None or other_kv is None or abs(one_kv - other_kv) <= 0.005 * one_kv
