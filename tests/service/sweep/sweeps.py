"""Run `sparse4d sweep` on a small made-up recording, and read what it wrote."""

import csv

import h5py
from typer.testing import CliRunner

from sparse4d.service._cli.main import application
from tests.service.specimen import OPTICS, cube

GRID = ["--probe-ratios", "25%,6.25%,100%", "--detector-factors", "1,2", "--patterns", "uds"]
SMALL = ["--probe-ratios", "0.25", "--detector-factors", "2", "--methods", "interpolate"]


def write_scan(path, data=None, optics=OPTICS, **storage):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=cube() if data is None else data, **storage)
        file["data"].attrs.update(optics)
    return path


def sweep(*arguments):
    """Return what the command printed. A refusal is raised."""
    done = CliRunner().invoke(
        application(), ["sweep", *map(str, arguments)], catch_exceptions=False
    )
    assert done.exit_code == 0, done.output
    return done.output


def table(out):
    """Return the CSV's rows by (method, ratio, factor, image)."""
    with (out / "sweep.csv").open(newline="", encoding="utf-8") as file:
        return {
            (
                row["method"],
                float(row["probe_ratio"]),
                int(row["detector_factor"]),
                row["image"],
            ): row
            for row in csv.DictReader(file)
        }


def scores(out):
    return {key: (row["psnr_db"], row["ssim"]) for key, row in table(out).items()}


def saved_points(out):
    return {path.name: path.stat().st_mtime_ns for path in (out / "points").iterdir()}
