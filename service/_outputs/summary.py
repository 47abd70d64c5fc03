"""What the command line says about a finished output folder."""

import sys
from pathlib import Path

from sparse4d._report import Report
from sparse4d._settings import NOT_OF_THE_SPECIMEN
from sparse4d.service._outputs.corrections import corrected_for, fitted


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
    for name, quality in report.quality.items():
        if quality.resolution_nm:
            title = name.replace("_", " ")
            print(f"Expected resolution of the {title}: {quality.resolution_nm:g} nm")
    if report.fit:
        print(fitted(report))
        print(f"The probe is pictured in {out / 'fit' / 'probe.png'}, beside the slices.")
    if report.model_based:
        every = {*report.images} - {*report.model_based} <= {*NOT_OF_THE_SPECIMEN}
        names = "every image of the specimen" if every else ", ".join(report.model_based)
        print(f"Model-based: {names}")
    print(f"Wrote {len(report.images)} images from {report.frames_used:,} frames to {out}")
