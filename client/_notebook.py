"""How results show themselves in Jupyter."""

import base64
import io
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._api import AcquisitionStatus


def acquisition_html(status: AcquisitionStatus, figures: Sequence[str]) -> str:
    facts = [status.state, f"{status.frames.stored} of {status.frames.planned} frames"]
    if status.dose.fluence_e_nm2 is not None:
        facts.append(f"{status.dose.fluence_e_nm2:.3g} e/nm²")
    if status.simulated:
        facts.append("simulated")
    notes = "".join(
        f"<li>{escape(note)}</li>" for note in (status.reason, *status.warnings) if note
    )
    return (
        f"<p><b>{escape(status.label or status.id)}</b>: {escape(', '.join(facts))}</p>"
        f'<p style="white-space:pre-wrap">{escape(status.notes)}</p>'
        f"<ul>{notes}</ul><div>{''.join(figures)}</div>"
    )


def figure_html(data: NDArray[Any], unit: str, notes: Sequence[str]) -> str:
    known = np.isfinite(data)
    low, high = 0.0, 1.0
    if data.ndim == 2 and known.any():
        low, high = np.percentile(data[known], (0.1, 99.9))
        notes = [*notes, f"black {low:.3g}, white {high:.3g} {unit}"]
    levels = np.nan_to_num((data - low) / (high - low or 1)).clip(0, 1)
    opaque = known if data.ndim == 2 else known.all(axis=2)
    return (
        '<figure style="display:inline-block;vertical-align:top;margin:0 1em 1em 0">'
        f'<img src="data:image/png;base64,{_png_base64(np.dstack([levels, opaque]))}" '
        f'alt="{escape(notes[0])}" style="width:256px;image-rendering:pixelated">'
        f"<figcaption>{'<br>'.join(map(escape, notes))}</figcaption></figure>"
    )


def _png_base64(channels: NDArray[Any]) -> str:
    from PIL import Image  # only notebooks should wait for it

    encoded = io.BytesIO()
    Image.fromarray(np.round(channels * 255).astype(np.uint8)).save(encoded, "png")
    return base64.b64encode(encoded.getvalue()).decode()
