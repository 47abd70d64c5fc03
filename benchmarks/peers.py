"""The peers' side of `benchmarks.speed`. It needs no sparse4d, so it may have its own environment.

python benchmarks/peers.py FILE SAMPLES.npz REPEATS     prints the times in seconds, as JSON
"""

import json
import logging
import sys
import time
import warnings
from importlib.util import find_spec

import numpy as np


def seconds(work, repeats):
    """Return the shortest time: whatever else the machine does can only add to it."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def detectors(shape, pixel_mrad, semiangle_mrad):
    from libertem.udf.com import CoMUDF
    from libertem.udf.masks import ApplyMasksUDF

    (row, column), (y, x) = (side // 2 for side in shape), np.indices(shape)
    angle = np.hypot(y - row, x - column) * pixel_mrad
    rings = np.array([(angle >= a) & (angle < b) for a, b in ((0, 30), (10, 22), (30, 60))], "f4")
    return [
        ApplyMasksUDF(lambda: rings, mask_count=3, mask_dtype=np.float32, use_torch=False),
        CoMUDF.with_params(cy=row, cx=column, r=semiangle_mrad / pixel_mrad),
    ]


def ssb_seconds(context, data, given):
    from libertem.common.container import MaskContainer
    from ptychography40.reconstruction.ssb import SSB_UDF, generate_masks

    geometry = {
        "lamb": 1e-9 * given["wavelength_nm"],
        "dpix": 1e-9 * given["step_nm"],
        "semiconv": 1e-3 * given["semiangle_mrad"],
        "semiconv_pix": given["semiangle_mrad"] / given["pixel_mrad"],
        "cy": data.shape.sig[0] // 2,
        "cx": data.shape.sig[1] // 2,
        "dtype": np.float32,
    }
    masks = generate_masks(tuple(data.shape.nav), tuple(data.shape.sig), **geometry)
    container = MaskContainer(lambda: masks, masks.dtype, "scipy.sparse.csc", len(masks))
    ssb = SSB_UDF(**geometry, mask_container=container)
    return seconds(lambda: context.run_udf(data, ssb, roi=given["visited"]), 2)


def main():
    from libertem.api import Context
    from libertem.executor.inline import InlineJobExecutor

    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    path, given = sys.argv[1], {name: value[()] for name, value in np.load(sys.argv[2]).items()}
    cores, pixel, semiangle = int(given["cores"]), given["pixel_mrad"], given["semiangle_mrad"]
    repeats = int(sys.argv[3]) + 1  # in the first run a peer compiles
    inline, found = Context(InlineJobExecutor(inline_threads=cores)), {}
    # Its centre of mass wants a scan of two axes.
    frames = given["frames"].reshape(64, -1, *given["frames"].shape[1:])
    sparse = inline.load("memory", data=frames, sig_dims=2)
    work = detectors(sparse.shape.sig, pixel * given["factor"], semiangle)
    found["same frames"] = seconds(lambda: inline.run_udf(sparse, work), repeats)
    if find_spec("ptychography40"):
        found["ssb"] = ssb_seconds(inline, inline.load("hdf5", path=path, ds_path="/data"), given)
    with Context.make_with("pipelined", cpus=cores) as workers:
        data = workers.load("hdf5", path=path, ds_path="/data")
        work = detectors(data.shape.sig, pixel, semiangle)
        found["full scan"] = seconds(lambda: workers.run_udf(data, work), repeats)
    print(json.dumps(found))


if __name__ == "__main__":
    main()
