"""The page in the system's Chromium, as an operator sees it."""

import base64
import io
import os
import shutil

import numpy as np
import PIL.Image

LAPTOP = {"width": 1280, "height": 640}  # what the browser leaves of a 1280x800 screen
NO_BROWSER = "needs Chromium: apt-get install chromium, or name it or Chrome in SPARSE4D_BROWSER"
NO_VALUE = (0x10, 0x1B, 0x2B)


def find_chromium():
    names = ("chromium", "chromium-browser", "google-chrome", "chrome", "msedge")
    named = os.environ.get("SPARSE4D_BROWSER")
    return next(filter(None, map(shutil.which, [named] if named else names)), None)


def panel(page, name):
    return page.locator(f"#panels [data-name={name}]")


def canvas_of(picture):
    return picture.locator(".stage canvas")


def drawn(picture):
    """Return the canvas as RGB, and the image's top, left, height and width on it."""
    encoded = canvas_of(picture).evaluate("canvas => canvas.toDataURL()").partition(",")[2]
    pixels = np.asarray(PIL.Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGBA"))
    rows, columns = np.nonzero(pixels[..., 3] > 127)
    box = rows.min(), columns.min(), np.ptp(rows) + 1, np.ptp(columns) + 1
    return pixels[..., :3].astype(int), box


def colours(picture, shape):
    """Return the colour on screen in the middle of each of the image's pixels."""
    pixels, (top, left, height, width) = drawn(picture)
    rows = top + (np.arange(shape[0]) + 0.5) * height / shape[0]
    columns = left + (np.arange(shape[1]) + 0.5) * width / shape[1]
    return pixels[np.ix_(rows.astype(int), columns.astype(int))]


def has_value(picture, shape):
    return (colours(picture, shape) != NO_VALUE).any(axis=2)


def likeness(picture, image):
    """Return how well the brightness on screen correlates with `image`."""
    known = np.isfinite(image)
    return np.corrcoef(colours(picture, image.shape).sum(axis=2)[known], image[known])[0, 1]


def on_screen(picture, shape, row, column):
    """Return the window's x and y of the middle of an image's pixel."""
    top, left, height, width = drawn(picture)[1]
    canvas = canvas_of(picture).bounding_box()
    return (
        canvas["x"] + left + (column + 0.5) * width / shape[1],
        canvas["y"] + top + (row + 0.5) * height / shape[0],
    )


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=3)
    page.mouse.up()


def field(page, name):
    return page.locator(f'[name="{name}"]:not(#notes-form *)')


def fill(page, values):
    for name, value in values.items():
        field(page, name).fill(str(value))


def fact(page, term):
    return page.locator(f'#live dt:text-is("{term}") + dd')


def saved(page, control):
    with page.expect_download() as download:
        control.click()
    return download.value.path()
