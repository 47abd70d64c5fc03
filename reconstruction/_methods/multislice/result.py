"""The model's frames blended with `joint`'s, and how that is saved."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._model import Model
from sparse4d._report import Fit, Quality
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array, to_host
from sparse4d.reconstruction._methods import linear
from sparse4d.reconstruction._methods.method import InFocus, OwnImage, Recovered, State
from sparse4d.reconstruction._methods.multislice.prediction import Prediction
from sparse4d.reconstruction._methods.multislice.shares import Shares
from sparse4d.reconstruction._numerics.slices import Indices

IMAGE = "projected_phase"
MODEL_CARRIES = 1.3  # of one frame's noise: a fit averages over more frames than `joint` does
PREFIX = "multislice_"
PARTS = ("slice_nm", "pixel_nm", "probe")


class Findings(Model):
    """All but `warnings` is None if nothing was fitted."""

    fit: Fit | None = None
    quality: Quality | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Blend:
    prediction: Prediction
    shares: Shares
    in_focus: Prediction | None


class Blended(Recovered):
    def __init__(
        self,
        samples: Samples,
        joint: Recovered,
        findings: Findings,
        pictures: dict[str, NDArray[Any]] | None = None,
        blend: Blend | None = None,
    ) -> None:
        """`pictures` are the projected phase, and what `learned` returns."""
        self._samples, self._joint, self._findings = samples, joint, findings
        self._pictures, self._blend = pictures or {}, blend
        self.fit, self.warnings = findings.fit, findings.warnings
        if blend:
            self.carried_noise += blend.shares.overall * (MODEL_CARRIES - joint.carried_noise)
            self._read = samples.frames.measure(to_host(blend.shares.detectors))
        if blend and blend.in_focus:
            images = partial(blend.in_focus.images, shape=samples.shape)
            self.in_focus = InFocus(blend.shares.rest, images)

    def project(self, weights: Array, measured: Array) -> Array:
        if not self._blend:
            return self._joint.project(weights, measured)
        modelled, *left = self._split(weights, measured)
        images = self._blend.prediction.images(modelled, self._samples.shape)
        return images + self._joint.project(*left)

    def predict_held_out(self, weights: Array, measured: Array) -> Array:
        if not self._blend:
            return self._joint.predict_held_out(weights, measured)
        (modelled, *left), model = self._split(weights, measured), self._blend.prediction
        return (model.basis @ modelled).T @ model.held_out + self._joint.predict_held_out(*left)

    def patterns(self, positions: Indices) -> Array:
        patterns = self._joint.patterns(positions)
        if not self._blend:
            return patterns
        shares, apart = self._blend.shares, self._blend.prediction.patterns(positions) - patterns
        return patterns + shares.rest * apart + apart @ shares.detectors @ shares.additions

    def _split(self, weights: Array, measured: Array) -> tuple[Array, Array, Array]:
        """Return the detectors that read the model, those that read `joint`, and their values."""
        assert self._blend
        shares = self._blend.shares
        mix = shares.additions @ weights
        modelled = shares.rest * weights + shares.detectors @ mix
        return modelled, weights - modelled, (1 - shares.rest) * measured - self._read @ mix

    def own_images(self) -> dict[str, OwnImage]:
        return {IMAGE: OwnImage(self._pictures[IMAGE], "rad")} if self._pictures else {}

    def own_quality(self) -> dict[str, Quality]:
        return {IMAGE: self._findings.quality} if self._findings.quality else {}

    def learned(self) -> dict[str, NDArray[Any]]:
        return {name: values for name, values in self._pictures.items() if name != IMAGE}

    def state(self) -> dict[str, NDArray[Any]]:
        own = {"findings": np.array(self._findings.model_dump_json()), **self._pictures}
        if self._pictures:
            own["slices"] = own["slices"][0]  # they are alike
        for part, fields in vars(self._blend).items() if self._blend else ():
            if fields:
                own |= {f"{part}_{name}": to_host(value) for name, value in vars(fields).items()}
        return self._joint.state() | {PREFIX + name: value for name, value in own.items()}


def restore(state: State, samples: Samples) -> Recovered:
    own = {name.removeprefix(PREFIX): state[name] for name in state if name.startswith(PREFIX)}
    findings, pictures, blend = Findings.model_validate_json(str(own["findings"])), None, None
    if findings.fit:
        pictures = {name: own[name] for name in (IMAGE, *PARTS)}
        shape = findings.fit.slices, *own["slices"].shape
        pictures["slices"] = np.broadcast_to(own["slices"], shape)

    def fields(part: str) -> dict[str, Any]:
        values = {n.removeprefix(f"{part}_"): own[n] for n in own if n.startswith(f"{part}_")}
        return {n: samples.frames.xp.asarray(v) if v.ndim else float(v) for n, v in values.items()}

    if prediction := fields("prediction"):
        in_focus = Prediction(**found) if (found := fields("in_focus")) else None
        blend = Blend(Prediction(**prediction), Shares(**fields("shares")), in_focus)
    return Blended(samples, linear.restore(state, samples), findings, pictures, blend)
