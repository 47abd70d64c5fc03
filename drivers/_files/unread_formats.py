"""Names the formats that are not read, each with a way to convert it."""

from pathlib import Path

from sparse4d._errors import InputError


def _by_libertem(kind: str) -> str:
    return (
        "convert it with LiberTEM: c = libertem.api.Context(); "
        f"c.export_dataset(c.load({kind!r}, path=FILE), path='scan.npy')"
    )


BY_LIBERTEM_FROM_MIB = _by_libertem("mib")
_BY_HYPERSPY = "convert it with HyperSpy: hyperspy.api.load(FILE, lazy=True).save('scan.hspy')"
_BY_SUFFIX = {
    suffix: (name, remedy)
    for suffixes, name, remedy in (
        (".seq", "a Norpix sequence", _by_libertem("seq").replace("FILE", "FILE, nav_shape=SCAN")),
        (".frms6", "a PNDetector recording", _by_libertem("frms6")),
        (".gtg", "a Gatan K2 IS recording", _by_libertem("k2is")),
        (".tvips", "a TVIPS stream", _by_libertem("tvips")),
        (".ser .emi", "a TIA series", _BY_HYPERSPY),
        (".prz", "a Panta Rhei file", _BY_HYPERSPY),
        (".mrcz", "a compressed MRC file", _BY_HYPERSPY),
        (".rpl", "a Ripple file", _BY_HYPERSPY),
        (".tif .tiff", "a TIFF file", "convert it: numpy.save('scan.npy', tifffile.imread(FILE))"),
        (
            ".eer",
            "a Falcon event file",
            "convert it: numpy.save('scan.npy', tifffile.imread(FILE))",
        ),
        (".tpx3", "a Timepix3 event stream", "bin it into frames with the camera's software"),
        (".data", "raw data of the 4D Camera", "count it with stempy.image.electron_count"),
        (".pkl .pickle .pt .pth", "a pickle", "load it if you trust it, and use numpy.save"),
        (".gz .bz2 .xz .tar .tgz .7z .rar", "an archive", "unpack it"),
    )
    for suffix in suffixes.split()
}


def refuse_by_name(path: Path) -> None:
    if known := _BY_SUFFIX.get(path.suffix.lower()):
        raise InputError(f"it is named as {known[0]}, which is not read; {known[1]}")
