"""What a method learned: its arrays, and a picture of the dictionary, the usage and the noise.

A run is a tile under `joint`, and a detector pixel under `per-pixel`. model.npz holds:

    dictionary  (runs, K, B, B, channels)  the atoms, of unit length
    usage       (runs, K)                  the probability that a patch uses each; 1 under `joint`
    weight_sd   (runs, K)                  the standard deviation of its weight
    noise_sd    (runs,)                    the inferred noise
"""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d.service._outputs.atomic import publish_bytes
from sparse4d.service._outputs.record import FORMAT_VERSION, record_json

Arrays = Mapping[str, NDArray[Any]]


def write_learned(path: Path, learned: Arrays, provenance: Mapping[str, Any]) -> None:
    """Write `learned`, whose first axes run over the runs, and a .png beside it."""
    if not learned:
        raise InputError("the frames left nothing to learn; leave --save-model out")
    publish_bytes(path, learned_npz(learned, record_json(None, provenance)))
    publish_bytes(path.with_suffix(".png"), _picture(learned))


def learned_npz(learned: Arrays, record: str) -> bytes:
    arrays: dict[str, Any] = {"record": record, **learned}
    np.savez(buffer := io.BytesIO(), format_version=FORMAT_VERSION, **arrays)
    return buffer.getvalue()


def _picture(learned: Arrays) -> bytes:
    from matplotlib.figure import Figure

    noise = learned["noise_sd"]
    strength = learned["usage"] * learned["weight_sd"] ** 2
    run = int(strength.sum(axis=1).argmax())
    order = np.argsort(-strength[run])
    atoms = learned["dictionary"][run][order]
    count, side, _, channels = atoms.shape
    channel = int(np.square(atoms).sum(axis=(0, 1, 2)).argmax())

    figure = Figure((11, 5.5), layout="constrained")
    panels = figure.subplot_mosaic([["atoms", "usage"], ["atoms", "noise"]])
    title = f"{count} atoms of {side} × {side}, strongest first"
    title += f"\ncomponent {channel} of {channels}" * (channels > 1)
    title += f"\nrun {run} of {len(noise)}, the one with the most contrast" * (len(noise) > 1)
    panels["atoms"].imshow(_mosaic(atoms[..., channel]), cmap="gray", vmin=-1, vmax=1)
    panels["atoms"].set(title=title, xticks=[], yticks=[])
    panels["usage"].bar(range(count), learned["usage"][run][order], width=1)
    panels["usage"].set(title="Usage", xlabel="atom", ylabel="share of patches")
    if len(noise) > 1:
        panels["noise"].plot(noise, ".", markersize=3)
        panels["noise"].set(title="Inferred noise", xlabel="run", ylabel="standard deviation")
    else:
        panels["noise"].bar(range(count), learned["weight_sd"][run][order], width=1)
        panels["noise"].axhline(noise[0], color="tab:red")
        title = f"Weights, against the inferred noise of {noise[0]:.3g}"
        panels["noise"].set(title=title, xlabel="atom", ylabel="standard deviation")
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _mosaic(atoms: NDArray[Any]) -> NDArray[Any]:
    """Tile (count, side, side), each scaled to its own peak, with a blank line between them."""
    count, side, _ = atoms.shape
    across = math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
    tiles = np.full((down * across, side + 1, side + 1), np.nan)
    peaks = np.abs(atoms).max(axis=(1, 2), keepdims=True)
    tiles[:count, :side, :side] = atoms / np.where(peaks > 0, peaks, 1)
    grid = tiles.reshape(down, across, side + 1, side + 1).transpose(0, 2, 1, 3)
    return grid.reshape(down * (side + 1), -1)[:-1, :-1]
