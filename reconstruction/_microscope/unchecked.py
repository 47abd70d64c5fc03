"""Why a fault is not looked for, or why some frames cannot reveal it."""

import numpy as np

from sparse4d._measurement import VisitingOrder
from sparse4d.reconstruction._detector.samples import Samples

SWITCHED_OFF = "it is left out of the setting correct"
UNALTERED = "this method moves and scales no frame"
NO_CLOCK = "the positions are sorted, so they do not say in which order the beam visited them"
TOO_FEW = "there are too few frames"
FEATURELESS = "the frames differ by no more than their noise"
ROW_BY_ROW = (
    "in this order neighbours are visited at nearly the same time, so a steady drift only shears "
    "and stretches the images, which no data reveal; the order progressive shows it"
)


def listed_order(samples: Samples) -> VisitingOrder:
    """Return the clock, or else the sorted list itself. That is right for a raster scan alone."""
    return samples.order or VisitingOrder(samples.asked, np.arange(len(samples.asked)))
