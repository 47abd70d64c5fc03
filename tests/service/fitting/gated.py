"""A slow, model-based method whose pace a test sets: it runs until the file `finish` appears."""

import os
import time
from pathlib import Path

import numpy as np

from sparse4d._report import Fit, Quality
from sparse4d.reconstruction._methods import interpolate
from sparse4d.reconstruction._methods.method import OwnImage, Recovered

FINAL_LEVEL = 1000.0


class Levelled(Recovered):
    """Interpolation, with a model whose two slices add up to `level` everywhere."""

    def __init__(self, samples, work, level):
        inner = interpolate.recover(samples, work)
        self.project, self.patterns = inner.project, inner.patterns
        self.predict_held_out = inner.predict_held_out
        self.shape, self.level = samples.shape, level
        sizes = {"slices": 2, "thickness_nm": work.optics.thickness_nm or 3, "modes": 2}
        self.fit = Fit(model_share=1, reason="Told to.", passes=1, seconds=1, defocus_nm=4, **sizes)

    def own_images(self):
        return {"projected_phase": OwnImage(np.full(self.shape, self.level), "rad")}

    def own_quality(self):
        return {"projected_phase": Quality(psnr_db=12.5, resolution_nm=0.25)}

    def learned(self):
        y, x = np.indices((16, 16)) - 8
        probe = np.exp((0.2j - 0.1) * (y**2 + x**2)) * np.array([1, 0.3])[:, None, None]
        slices = np.full((2, 9, 11), self.level / 2, np.float32)
        sizes = {"slice_nm": np.array(1.5), "pixel_nm": np.array(0.025)}
        return {"slices": slices, "probe": probe.astype(np.complex64), **sizes}

    def state(self):
        return {"level": np.array(self.level)}


def recover(samples, work):
    gate, began = Path(os.environ["GATE"]), time.monotonic()
    with (gate / "fits").open("a") as log:
        log.write("began\n")
    try:
        while not (gate / "finish").exists():
            work.progress(0.5)
            work.preview(lambda: Levelled(samples, work, time.monotonic() - began))
            time.sleep(0.02)
    finally:
        with (gate / "fits").open("a") as log:
            log.write("ended\n")
    return Levelled(samples, work, FINAL_LEVEL)


def restore(state, samples):
    from sparse4d.reconstruction._numerics.workspace import Workspace

    return Levelled(samples, Workspace(), float(state["level"]))
