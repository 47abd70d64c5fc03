"""What the command line says about a finished output folder."""

import sys
from pathlib import Path

from sparse4d._report import Report
from sparse4d.service._outputs.corrections import corrected_for


def print_summary(report: Report, out: Path) -> None:
    for warning in report.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    for reason in dict.fromkeys(report.omitted.values()):
        names = ", ".join(name for name, why in report.omitted.items() if why == reason)
        print(f"Left out {names}: {reason}")
    if corrected := corrected_for(report.calibration):
        print(corrected)
    unchecked = report.calibration.unchecked
    for reason in dict.fromkeys(unchecked.values()):
        faults = ", ".join(fault for fault, why in unchecked.items() if why == reason)
        print(f"Not checked for {faults}: {reason}")
    if report.quality:
        figures = (f"{name} {quality.psnr_db:.1f}" for name, quality in report.quality.items())
        print(f"Expected PSNR in dB: {', '.join(figures)}")
    if (phase := report.quality.get("phase")) and phase.resolution_nm:
        print(f"Expected resolution of the phase: {phase.resolution_nm:g} nm")
    print(f"Wrote {len(report.images)} images from {report.frames_used:,} frames to {out}")
