"""Zarr of either version, as a folder or a zip file: HyperSpy's .zspy, abTEM's, or plain."""

import json
import os
import posixpath
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sparse4d._errors import InputError
from sparse4d.drivers._files.arrays import array_contents, chunk_grid, frames_in
from sparse4d.drivers._files.axis_order import Hints
from sparse4d.drivers._files.contents import MAX_FRAMES, MAX_SMALL_ARRAY_BYTES, Contents, choose
from sparse4d.drivers._files.errors import from_formats_extra, sibling
from sparse4d.drivers._files.hyperspy_layout import hyperspy_hints, read_hyperspy_optics
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.own_attributes import adopt


class _Tree:
    """The store's own JSON. Zarr 3 cannot list a .zspy whose metadata hold Python objects."""

    def __init__(self, path: Path, opened: ExitStack) -> None:
        storage = from_formats_extra("zarr.storage")
        self._path, self._archive = path, None
        if path.is_dir():
            self._store = storage.LocalStore(path, read_only=True)
            self.keys = set(_files_below(path))
        else:
            self._archive = opened.enter_context(zipfile.ZipFile(path))
            self._store = storage.ZipStore(path, mode="r")
            self.keys = set(self._archive.namelist())
        self._opened = opened
        described = (key for key in self.keys if key.endswith((".zarray", "zarr.json")))
        nodes = {posixpath.dirname(key): self._json(key) for key in sorted(described)}
        self.arrays = {name: node for name, node in nodes.items() if "shape" in node}

    def attributes(self, *names: str) -> dict[str, Any]:
        new = self._json(posixpath.join(*names, "zarr.json"))
        return new.get("attributes") or self._json(posixpath.join(*names, ".zattrs"))

    def array(self, name: str) -> Any:
        node = self.arrays[name]
        codecs = json.dumps([node.get(part) for part in ("compressor", "filters", "codecs")])
        if "pickle" in codecs.lower() or node.get("dtype") == "|O":
            raise InputError("expected numbers, found pickled Python objects; save a plain array")
        zarr = from_formats_extra("zarr")
        array = zarr.open_array(self._store, path=name, mode="r", zarr_format=node["zarr_format"])
        self._opened.callback(self._store.close)
        if node["zarr_format"] == 2 and posixpath.join(name, *"0" * array.ndim) in self.keys:
            # Early nested stores do not say so, and would read as zeros.
            return zarr.Array.from_dict(array.store_path, node | {"dimension_separator": "/"})
        return array

    def _json(self, key: str) -> dict[str, Any]:
        if key not in self.keys:
            return {}
        with self._archive.open(key) if self._archive else (self._path / key).open("rb") as file:
            return dict(json.loads(file.read(MAX_SMALL_ARRAY_BYTES)))


def open_zarr(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    tree = _Tree(path, opened)
    shapes = {f"/{name}": tuple(node["shape"]) for name, node in tree.arrays.items()}
    if not shapes:
        raise InputError("expected a Zarr array, found none in it; copy the whole folder again")
    name = choose(shapes, options.dataset and "/" + options.dataset.lstrip("/"))[1:]
    array, group = tree.array(name), posixpath.dirname(name)
    written = _written_chunks(array, name, tree.keys)

    def beside(member: str) -> dict[str, Any]:
        return tree.attributes(group, member)

    hints = hyperspy_hints(beside, array.ndim)
    abtem = tree.attributes(group).get(posixpath.basename(name).replace("array", "metadata", 1))
    abtem = abtem if isinstance(abtem, dict) and "axes" in abtem else {}
    if abtem:
        hints = _abtem_hints(abtem, array.ndim)
    contents = array_contents(array, options, hints, opened)
    if not written.all():
        # Zarr may leave out a chunk of zeros, so a frame is there if any part of it is.
        chunks = array.shards or array.chunks
        contents.lost = ~frames_in(written, array.shape, chunks, contents.detector_first)
    read_hyperspy_optics(beside, contents)
    adopt(contents, tree.attributes("") | tree.attributes(group) | tree.attributes(name))
    if abtem:
        contents.simulated = True
        contents.optics["voltage_kv"] = abtem.get("energy", 0) / 1e3 or None
    listed = posixpath.join(group, "positions")
    if array.ndim == 3 and len(shape := shapes.get(f"/{listed}", ())) == 2:
        contents.positions = tree.array(listed)[:MAX_FRAMES, : min(shape[1], 3)]
    return contents


def _abtem_hints(metadata: dict[str, Any], dimensions: int) -> Hints:
    axes = [metadata["axes"].get(f"axis_{axis}", {}) for axis in range(dimensions)]
    return Hints([(float(axis.get("sampling", 1)), str(axis.get("units"))) for axis in axes])


def _written_chunks(array: Any, name: str, keys: set[str]) -> Any:
    grid = chunk_grid(array.shape, array.shards or array.chunks)
    if np.prod(grid, dtype=float) > 4 * MAX_FRAMES:
        raise InputError(f"an array of shape {array.shape} has too many chunks; check the file")
    written, start = np.zeros(grid, bool), f"{name}/" if name else ""
    for key in keys:
        parts = key.removeprefix(start).removeprefix("c").replace(".", "/").strip("/").split("/")
        if key.startswith(start) and len(parts) == len(grid) and all(map(str.isdecimal, parts)):
            written[tuple(slice(int(part), int(part) + 1) for part in parts)] = True
    if not written.any():
        raise InputError(
            f"expected frames in /{name}, found none of its chunks; copy the whole folder again"
        )
    return written


def _files_below(folder: Path) -> list[str]:
    found, waiting = [], [""]
    while waiting:
        start = waiting.pop()
        with os.scandir(folder / start) as entries:
            for entry in entries:
                if entry.is_symlink():
                    sibling(folder / ".zgroup", start + entry.name)
                if entry.is_dir(follow_symlinks=False):
                    waiting.append(f"{start}{entry.name}/")
                else:
                    found.append(start + entry.name)
    return found
