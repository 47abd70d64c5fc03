"""Names the formats that are not read, each with a way to convert it."""

from pathlib import Path

from sparse4d._errors import InputError


def _by_libertem(kind: str, more: str = "") -> str:
    # The default context starts processes, which fails in a script that has no main guard.
    return (
        "convert it with LiberTEM, in Python: import libertem.api; "
        "c = libertem.api.Context.make_with('inline'); "
        f"c.export_dataset(c.load({kind!r}, path=FILE{more}), path='scan.npy')"
    )


def _by_hyperspy(needs: str = "", *, lazy: bool = True) -> str:
    return (
        f"convert it with HyperSpy{needs}, in Python: import hyperspy.api; "
        f"hyperspy.api.load(FILE{', lazy=True' * lazy}).save('scan.hspy')"
    )


_BY_TIFFFILE = (  # `imread` gives only the first of pages that were written one by one
    "convert it with tifffile, in Python: import numpy, tifffile; "
    "numpy.save('scan.npy', numpy.squeeze([s.asarray() for s in tifffile.TiffFile(FILE).series]))"
)
_FROM_EER = (
    "convert it with tifffile and imagecodecs, in Python: import numpy, tifffile; "
    "numpy.save('scan.npy', tifffile.imread(FILE).astype('uint8'))"
)
_SCAN = ", nav_shape=(ROWS, COLUMNS)"
BY_LIBERTEM_FROM_MIB = _by_libertem(  # its default backend fails on RAW frames of one bit
    "mib", f"{_SCAN}, io_backend=libertem.io.dataset.base.BufferedBackend()"
)
_BY_STEMPY = (
    "count it with stempy, in Python: import stempy.io as io, stempy.image as image; "
    "io.save_electron_counts('scan.h5', image.electron_count("
    "io.reader(FILES, version=5, backend='multi-pass')))"
)
_BY_SUFFIX = {
    suffix: (name, remedy)
    for suffixes, name, remedy in (
        (".seq", "a Norpix sequence", _by_libertem("seq", _SCAN)),
        (".frms6", "a PNDetector recording", _by_libertem("frms6")),
        (".gtg", "a Gatan K2 IS recording", _by_libertem("k2is")),
        (".tvips", "a TVIPS stream", _by_libertem("tvips")),
        (".ser .emi", "a TIA series", _by_hyperspy()),
        (".prz", "a Panta Rhei file", _by_hyperspy(lazy=False)),
        (".mrcz", "a compressed MRC file", _by_hyperspy(" and mrcz")),
        (".rpl", "a Ripple file", _by_hyperspy()),
        (".tif .tiff", "a TIFF file", _BY_TIFFFILE),
        (".eer", "a Falcon event file", _FROM_EER),
        (".tpx3", "a Timepix3 event stream", "bin it into frames with the camera's software"),
        (".data", "raw data of the 4D Camera", _BY_STEMPY),
        (".pkl .pickle .pt .pth", "a pickle", "load it if you trust it, and use numpy.save"),
        (".gz .bz2 .xz .tar .tgz .7z .rar", "an archive", "unpack it"),
    )
    for suffix in suffixes.split()
}


def refuse_by_name(path: Path) -> None:
    if known := _BY_SUFFIX.get(path.suffix.lower()):
        raise InputError(f"it is named as {known[0]}, which is not read; {known[1]}")
