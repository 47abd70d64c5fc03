"""What a reconstruction says about itself."""

from typing import Literal

from sparse4d._lens import Aberrations
from sparse4d._model import Model

Source = Literal["declared", "measured", "derived", "assumed", "unknown"]


class Calibration(Model):
    """The geometry that the images were made with. What nobody could tell is null."""

    centre: tuple[float, float] | None = None
    disc_radius_px: float | None = None
    detector_pixel_mrad: float | None = None
    semiangle_mrad: float | None = None
    voltage_kv: float | None = None
    scan_step_nm: float | None = None
    defocus_nm: float | None = None
    aberrations: Aberrations | None = None
    """By Krivanek's "nm", such as "12" or "21": the size in nm, and the angle on the scan axes."""
    rotation_deg: float | None = None
    flip: bool | None = None
    com_radius_px: float | None = None
    """The radius for the centre of mass, where that is not the disc's."""
    descan: tuple[tuple[float, float], tuple[float, float]] | None = None
    hot_pixels: tuple[tuple[int, int], ...] = ()
    dead_pixels: tuple[tuple[int, int], ...] = ()
    saturated_pixels: tuple[tuple[int, int], ...] = ()
    drift_nm: tuple[float, float] | None = None
    """(y, x): true minus asked position, from the first frame to the last. Null if none is seen."""
    drift_px: tuple[float, float] | None = None
    """The same in scan steps."""
    pass_offset_px: tuple[float, float] | None = None
    """In a series: how far this pass lay from the first, onto which its images are moved."""
    lag_frames: float | None = None
    """The scan coils' time constant."""
    current_rms: float | None = None
    """The probe current's variation, as a share."""
    unchecked: dict[str, str] = {}
    """The faults that were not looked for, or that these frames cannot reveal, and why."""
    sources: dict[str, Source] = {}
    """Where each value came from."""
    measured: dict[str, bool | float | tuple[float, float]] = {}
    """What the data say about the values that were declared."""


class Quality(Model):
    """How well an image is expected to match one from all positions."""

    psnr_db: float
    resolution_nm: float | None = None
    """Of the phases alone: the finest period at which they hold more signal than error."""


class Fit(Model):
    """The physical model that was fitted to the frames, and how much the images owe to it."""

    model_share: float
    """From 0 to 1: how much of the images comes from the model. The rest is from `joint`."""
    reason: str
    """Which of the two was used, and why."""
    gain_db: float | None = None
    """How much better the model predicts the held-out frames than `joint` does."""
    slices: int
    thickness_nm: float
    modes: int
    """Of the probe."""
    passes: float
    """Over the frames."""
    seconds: float
    defocus_nm: float
    aberrations: Aberrations = {}
    """Of the fitted probe, as in the calibration."""


class Report(Model):
    """Everything about a set of images but their pixels."""

    method: str | None = None
    """The method that made this revision. A live one may use a quicker one than was asked for."""
    device: str | None = None
    frames_used: int = 0
    images: tuple[str, ...] = ()
    units: dict[str, str] = {}
    omitted: dict[str, str] = {}
    """The images that the input cannot give, each with the reason."""
    calibration: Calibration = Calibration()
    quality: dict[str, Quality] = {}
    fit: Fit | None = None
    """Null unless a model of the specimen was fitted."""
    model_based: tuple[str, ...] = ()
    """The images that rest on that model, wholly or in part."""
    preview: bool = False
    """They show how far a slow method had come, and are not its result."""
    warnings: tuple[str, ...] = ()

    @property
    def predicts_by_model(self) -> bool:
        """Whether the patterns between the measured positions rest on the fitted model."""
        return bool(self.fit and self.fit.model_share)
