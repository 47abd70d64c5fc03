"""A fitted model as files: its arrays, its slices as a stack, and a picture of its probe."""

import io
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from sparse4d._lens import in_words, terms_of
from sparse4d._report import Report
from sparse4d.service._outputs.learned import learned_npz
from sparse4d.service._outputs.panel import FAINT, INK, PAPER
from sparse4d.service._outputs.record import SOFTWARE, record_json
from sparse4d.service._outputs.tiff import encode_tiff

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arrays = Mapping[str, NDArray[Any]]
FitFile = Literal["model.npz", "slices.tiff", "probe.png"]
FIT_FILES: tuple[FitFile, ...] = get_args(FitFile)
FIT_ARRAYS = ("slices", "slice_nm", "pixel_nm", "probe")

_SHOWN_SHARE = 0.98  # of the probe's intensity, which the picture is cut down to


def fit_file(name: FitFile, model: Arrays, report: Report, provenance: Mapping[str, Any]) -> bytes:
    record = record_json(report, provenance)
    if name == "model.npz":
        return learned_npz(model, record)
    if name == "slices.tiff":
        slices, pixel_nm = model["slices"].astype(np.float32), float(model["pixel_nm"])
        return encode_tiff(slices, "ZYX", pixel_nm, record, slice_nm=float(model["slice_nm"]))
    return _probe_png(model, report, bool(provenance.get("simulated")), record)


def _probe_png(model: Arrays, report: Report, simulated: bool, record: str) -> bytes:
    from matplotlib.colors import PowerNorm
    from matplotlib.figure import Figure

    assert report.fit
    waves, pixel_nm = model["probe"], float(model["pixel_nm"])
    powers, side = np.abs(waves) ** 2, waves.shape[-1]
    shares, intensity = powers.sum(axis=(1, 2)) / powers.sum(), powers.sum(axis=0)
    strongest, axis_nm = waves[shares.argmax()], (np.arange(side) - side // 2) * pixel_nm
    reach_nm = np.maximum(*np.abs(np.meshgrid(axis_nm, axis_nm)))
    reach = np.quantile(reach_nm, _SHOWN_SHARE, weights=intensity, method="inverted_cdf")
    low, high = axis_nm[0] - pixel_nm / 2, axis_nm[-1] + pixel_nm / 2
    half = min(max(float(reach), 4 * pixel_nm), high)
    phase = np.angle(strongest * strongest.flat[np.abs(strongest).argmax()].conj())

    figure = Figure((9, 4.6), facecolor=PAPER, layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    style: dict[str, Any] = {"extent": (low, high, high, low), "interpolation": "nearest"}
    shown = left.imshow(intensity / intensity.max(), "inferno", PowerNorm(0.5, 0, 1), **style)
    figure.colorbar(shown, label="of the peak", shrink=0.8)
    left.set(title=f"Intensity of {len(waves)} mode{'s' * (len(waves) > 1)}", ylabel="y (nm)")
    opacity = np.abs(strongest) / np.abs(strongest).max()
    shown = right.imshow(phase, "hsv", vmin=-np.pi, vmax=np.pi, alpha=opacity.clip(0, 1), **style)
    figure.colorbar(shown, label="rad", shrink=0.8)
    right.set(title=f"Phase of the strongest ({100 * shares.max():.0f} %)", facecolor="black")
    for panel in (left, right):
        panel.set(xlabel="x (nm)", xlim=(-half, half), ylim=(half, -half))
    tags = ["model-based", *["simulated"] * simulated, *["unfinished"] * report.preview]
    lens = in_words(terms_of(report.fit.defocus_nm, report.fit.aberrations)) or "in focus"
    figure.suptitle(f"The fitted probe at the first slice ({', '.join(tags)})\n{lens}", wrap=True)
    _darken(figure)
    buffer, notes = io.BytesIO(), {"Software": SOFTWARE, "Description": record}
    figure.savefig(buffer, format="png", dpi=100, metadata=notes)
    return buffer.getvalue()


def _darken(figure: "Figure") -> None:
    """White would light up the microscope's room. A style would change other threads' figures."""
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        text.set_color(INK)
    for panel in figure.axes:
        panel.tick_params(colors=FAINT)
        panel.spines[:].set_color(FAINT)
