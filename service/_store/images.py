"""One revision of the images with its report, in one file, so that they always belong together."""

import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._report import Report
from sparse4d.service._store.files import patiently
from sparse4d.service._store.records import Record

MEAN_PATTERN = ".mean-pattern"  # no image's name begins with a dot
MEASURED = ".measured"
RECORDED = ".recorded-"  # before an image's name: the frames' own values, where MEASURED is true
MODEL = ".model-"  # before the name of each array of a fitted model


class RevisionRecord(Record):
    revision: int
    reconstruction: int
    pass_number: int
    final: bool
    frames: int
    """How many of the pass's frames were stored when it was made."""
    report: Report


@dataclass(frozen=True)
class Revision:
    record: RevisionRecord
    arrays: dict[str, NDArray[Any]]


def write_arrays(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write an .npz file. `np.savez` would take an image named `file` for its own argument."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def add_record(path: Path, record: RevisionRecord) -> None:
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("revision.json", record.model_dump_json())


def read_revision(path: Path, names: Iterable[str] | None = ()) -> Revision:
    """Return the record and those of the named arrays that exist. None names them all."""
    with patiently(lambda: np.load(path, allow_pickle=False)) as file:
        record = RevisionRecord.model_validate_json(file["revision.json"], extra="ignore")
        present = set(file.files) - {"revision.json"}
        wanted = record.report.images if names is None else names
        return Revision(record, {name: file[name] for name in wanted if name in present})
