"""The manual's `joint` beside `multislice`: python -m benchmarks.multislice_picture OUT.png"""

import argparse
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from benchmarks.faults import grey
from benchmarks.microscope import CACHE, Specimen
from benchmarks.multislice import CASES, exposed, reconstructed

SIDE, GAP, TOP = 256, 8, 28
ROWS = {
    "sparsest": "Y5Si3 with a grain boundary: 0.39 % of the positions, 6.25 % of the pixels",
    "zeolite": "A zeolite under a probe 0.8 nm wide: 1.56 % of the positions",
}
COLUMNS = "phase, joint", "phase, multislice", "projected_phase", "the true projected phase"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--cache", type=Path, default=CACHE)
    arguments, font = parser.parse_args(), ImageFont.load_default(17)
    sheet = Image.new("L", (GAP + 4 * (SIDE + GAP), TOP + len(ROWS) * (SIDE + TOP + GAP)), 255)
    pen = ImageDraw.Draw(sheet)
    for column, title in enumerate(COLUMNS):
        pen.text((GAP + column * (SIDE + GAP) + SIDE // 2, 5), title, 0, font, "ma")
    for row, (name, caption) in enumerate(ROWS.items()):
        specimen, y = (
            Specimen(CASES[name].specimen, arguments.cache),
            TOP + row * (SIDE + TOP + GAP),
        )
        given = exposed(CASES[name], specimen, 1)
        joint, fitted = (reconstructed(*given, method).images for method in ("joint", "multislice"))
        images = joint["phase"], fitted["phase"], fitted["projected_phase"]
        for column, image in enumerate((*images, specimen.projected_phase())):
            sheet.paste(grey(image).resize((SIDE, SIDE)), (GAP + column * (SIDE + GAP), y))
        pen.text((GAP, y + SIDE + 4), f"{caption} (simulated)", 0, font)
    sheet.save(arguments.out, optimize=True)


if __name__ == "__main__":
    main()
