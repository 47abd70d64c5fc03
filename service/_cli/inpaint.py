"""`sparse4d inpaint`"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sparse4d.service._cli.bars import progress_bar
from sparse4d.service._cli.options import Device
from sparse4d.service._cli.settings_flags import with_bpfa

if TYPE_CHECKING:
    from sparse4d import BpfaSettings


@with_bpfa
def inpaint(
    image: Annotated[Path, Argument(help="A .npy, TIFF or PNG image.")],
    mask: Annotated[Path, Option(help="An image that is not zero where a pixel was measured.")],
    out: Annotated[Path, Option(help="The .npy, TIFF or PNG file to write.")],
    bpfa: "BpfaSettings",
    save_model: Annotated[
        bool,
        Option("--save-model", help="Add what was learned as OUT-model.npz and OUT-model.png."),
    ] = False,
    device: Device = "auto",
) -> None:
    """Fill in the pixels of one image that were not measured."""
    from sparse4d import InputError
    from sparse4d.drivers._files import read_image, read_pixel_nm
    from sparse4d.reconstruction._library import inpaint_and_learn
    from sparse4d.reconstruction._methods.dictionary import stack_dictionaries
    from sparse4d.service._outputs.image_file import check_image_name, write_image
    from sparse4d.service._outputs.learned import write_learned

    check_image_name(out)
    values, marks = read_image(image), read_image(mask)
    if out.exists() and (out.samefile(image) or out.samefile(mask)):
        raise InputError("--out names an input, which would be lost; choose another name")
    with progress_bar("Inpainting") as progress:
        filled, model, warnings = inpaint_and_learn(values, marks, bpfa, device, progress)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    provenance = {"source": image.name, "mask": mask.name, "bpfa": bpfa.model_dump(mode="json")}
    write_image(out, filled, provenance, source_dtype=values.dtype, pixel_nm=read_pixel_nm(image))
    if save_model:
        write_learned(
            out.with_name(f"{out.stem}-model.npz"), stack_dictionaries([model]), provenance
        )
    print(f"Wrote {out}; the inferred noise is {model.noise_sd:.3g}")
