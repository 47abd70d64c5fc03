"""A sweep as CSV: one row for each point and image."""

import csv
import io
from collections.abc import Iterator
from typing import Any

from sparse4d import __version__
from sparse4d.service._sweep.results import Results


def csv_bytes(results: Results) -> bytes:
    rows = list(_rows(results))
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0])
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode("utf-8")


def _rows(results: Results) -> Iterator[dict[str, Any]]:
    specimen = results.specimen
    for point, row in results.rows.items():
        cost = specimen.cost(point.ratio, point.factor)
        for image in results.goal.scored:
            score = row.scores.get(image)
            yield {
                "method": point.method,
                "pattern": point.pattern,
                "probe_ratio": round(point.ratio, 12),
                "detector_factor": point.factor,
                "image": image,
                "psnr_db": score and round(score.psnr_db, 3),
                "ssim": score and round(score.ssim, 5),
                "reference": results.study.reference,
                "frames": cost.frames,
                "bytes": cost.bytes,
                "seconds": cost.seconds and f"{cost.seconds:.6g}",
                "fluence_e_nm2": cost.fluence_e_nm2 and f"{cost.fluence_e_nm2:.6g}",
                "time_and_fluence_saved": round(cost.saved, 6),
                "simulated": str(specimen.simulated).lower(),
                "seed": results.study.seed,
                "version": __version__,
                "device": row.report.device,
                "compute_s": round(row.compute_s, 2),
            }
