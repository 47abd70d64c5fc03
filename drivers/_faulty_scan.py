"""Where the probe really is, and how bright, on a simulated microscope that has faults."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparse4d._coils import approach, behind
from sparse4d._errors import InputError
from sparse4d._faults import Rehearsal
from sparse4d._lens import terms_of
from sparse4d.drivers._files import Recording
from sparse4d.drivers._files.compact import CompactFrames, shot_noise
from sparse4d.drivers._specimens.aberrated import AberratedSpecimen

_LENS_MOMENTS = 4  # of a lagging probe's path; each costs a Fourier transform


class FaultyScan:
    """Each frame is a mixture of the recording's, at the places that the probe passes through."""

    def __init__(
        self, recording: Recording, positions: NDArray[np.int32], rehearsal: Rehearsal, seed: int
    ) -> None:
        faults, count = rehearsal.faults, len(positions)
        step_nm = recording.optics.scan_step_nm or rehearsal.scan_step_nm
        if any(faults.drift_nm) and not step_nm:
            raise InputError("a simulated drift needs the scan step; give scan_step_nm")
        frames = rehearsal.frames_before + np.arange(count)
        time = frames / max((rehearsal.scan_frames or count) - 1, 1)
        self._recording, self._seed, self._first = recording, seed, rehearsal.frames_before
        self._targets = positions + np.outer(time, faults.drift_nm) / (step_nm or 1)
        self._behind = behind(positions, faults.lag_frames)
        self._left, self._durations = approach(faults.lag_frames)
        flicker = np.random.default_rng((seed, self._first)).normal(1, faults.flicker, count)
        self._current = flicker.clip(0) / (1 + time * faults.decay / (1 - faults.decay))
        terms = terms_of(faults.defocus_nm, faults.aberrations)
        self._aberrated = AberratedSpecimen(recording, terms) if terms else None

    def frames(self, part: slice, rows: slice) -> NDArray[Any]:
        source = self._recording.source
        rng = np.random.default_rng((self._seed, self._first, 1 + part.start))
        if self._aberrated:
            means = self._under_lens(self._aberrated, part, rows)
            counts = [shot_noise(mean.ravel(), rng).reshape(mean.shape) for mean in means]
            return np.asarray(np.minimum(counts, 2**16 - 1), source.dtype)
        places, mixtures = self._mixtures(part)
        if isinstance(source, CompactFrames):
            seed = int(rng.integers(2**63))
            drawn = replace(source, coefficients=mixtures @ source.coefficients[places], seed=seed)
            height, width = source.frame_shape
            frames = np.empty((drawn.count, len(range(height)[rows]), width), source.dtype)
            drawn.read_into(frames, np.arange(drawn.count), rows)
            return frames
        positions = np.column_stack(np.divmod(places, self._recording.scan_shape[1]))
        stored = self._recording.frames_at(positions, rows)
        flat = stored.reshape(len(stored), -1)
        mixed = mixtures @ flat.astype(np.float64)
        if stored.dtype.kind != "f":
            mask_value = np.iinfo(stored.dtype).max
            mixed = np.floor(mixed + rng.random(mixed.shape))
            mixed = np.minimum(mixed, min(mask_value - 1, 2**53)).astype(stored.dtype)
            mixed[mixtures @ (flat == mask_value) > 0] = mask_value
        return np.asarray(mixed, stored.dtype).reshape(-1, *stored.shape[1:])

    def _under_lens(self, specimen: AberratedSpecimen, part: slice, rows: slice) -> NDArray[Any]:
        """Return the mean counts, with the moments of the path merged into a few."""
        ends = np.cumsum(self._durations)
        groups = np.floor(_LENS_MOMENTS * (ends - self._durations / 2)).astype(int)
        groups[self._left < 1e-3] = _LENS_MOMENTS  # a probe that has arrived
        means: Any = 0
        for group in np.unique(groups):
            left, durations = self._left[groups == group], self._durations[groups == group]
            if duration := float(durations.sum()):
                places = self._targets[part] + self._behind[part] * (left @ durations / duration)
                means += duration * specimen.mean_counts(places, rows)
        return np.asarray(means * self._current[part, None, None], np.float32)

    def _mixtures(self, part: slice) -> tuple[NDArray[np.intp], Any]:
        """Return flat positions of the recording, and their (frames, positions) weights."""
        path = self._targets[part, None] + self._behind[part, None] * self._left[:, None]
        corners = np.floor(path)[:, :, None] + np.indices((2, 2)).reshape(2, -1).T
        weights = (1 - np.abs(corners - path[:, :, None])).prod(axis=-1)
        weights *= self._current[part, None, None] * self._durations[:, None]
        shape = np.array(self._recording.scan_shape)
        folded = corners.astype(np.intp) % (2 * shape)
        mirrored = np.minimum(folded, 2 * shape - 1 - folded)  # the specimen beyond the recording
        used = np.nonzero(weights)
        places, columns = np.unique(mirrored[used] @ (shape[1], 1), return_inverse=True)
        matrix = weights[used].astype(np.float32), (used[0], columns)
        return places, sparse.csr_array(matrix, (len(path), len(places)))
