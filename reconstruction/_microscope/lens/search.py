"""Find the lens on most of the frames, and test it on the others."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._microscope.lens import starts
from sparse4d.reconstruction._microscope.lens.model import (
    PARTS,
    TURN,
    Fit,
    Lens,
    explained,
    newton_step,
    object_spectrum,
    refined,
    transfer,
)
from sparse4d.reconstruction._microscope.lens.spectra import (
    Components,
    DiscBins,
    Floats,
    Spectra,
    contrast_of,
    strongest_frequencies,
    waves,
)

EVERYTHING = list(range(TURN + 1))
FEWEST_FREQUENCIES = 6
FIRST_FREQUENCIES = 48
MOST_HELD_OUT = 256  # or a third of the frames
COMPONENT_FRAMES, SIGN_FRAMES = 2048, 1024
LEAST_SIGMAS = 4.0
# Over the aperture, for one radian at its edge, after what a shift or a refocus would take away.
RMS = {"10": 12**-0.5, "12": 6**-0.5, "21": 72**-0.5, "23": 8**-0.5, "30": 180**-0.5}
# A specimen a few nm thick has no one plane of focus, and scatters more than once. That alone
# looks like a defocus of 0.15 rad, and like 0.04 rad of the other terms.
LEAST_DEFOCUS_RAD, LEAST_TERM_RAD = 0.3, 0.1


def rms_rad(values: NDArray[np.float64]) -> dict[str, float]:
    """Return each term's share of the wavefront's error."""
    sizes = {term: float(np.linalg.norm(values[parts])) for term, parts in PARTS.items()}
    sizes["10"] = abs(values[0] + values[PARTS["30"][0]])  # the two can balance each other
    return {term: RMS[term] * size for term, size in sizes.items()}


def matters(values: NDArray[np.float64], margin: float = 1) -> bool:
    """Whether a lens, or a difference between two, is more than a specimen can feign."""
    sizes = rms_rad(values)
    defocus = sizes.pop("10")
    return defocus > margin * LEAST_DEFOCUS_RAD or max(sizes.values()) > margin * LEAST_TERM_RAD


@dataclass(frozen=True, eq=False)
class Evidence:
    seen: Spectra
    components: Components
    held_out: Floats
    """(frames, bins): the contrast of those that `seen` lacks."""
    held_out_places: NDArray[Any]
    places: NDArray[Any]
    """Of some frames from all over."""

    @classmethod
    def of(cls, counts: Floats, places: NDArray[Any], step: float, disc: DiscBins) -> Self | None:
        """None if the frames have nothing to look at."""
        if not np.median(counts.mean(axis=0)) > 0:
            return None
        contrast, lit = contrast_of(counts)
        if not np.abs(contrast).max() > 1e-5:
            return None
        count = min(len(places) // 3, MOST_HELD_OUT)
        held, seen = np.split(np.random.default_rng(0).permutation(len(places)), [count])
        known, components = contrast[seen], Components.of(contrast[seen[:COMPONENT_FRAMES]])
        frequencies = strongest_frequencies(known, components, places[seen], step, disc.pitch)
        if len(frequencies) < FEWEST_FREQUENCIES:
            return None
        some = seen[:SIGN_FRAMES]
        empty = Spectra(disc, lit, frequencies, np.zeros((len(frequencies), len(lit)), "c8"))
        return cls(
            empty.adding(known, places[seen]),
            components,
            contrast[held],
            places[held],
            places[some],
        )

    def favours(self, lens: Lens, rival: Lens | None) -> bool:
        """Whether `lens` predicts the held-out frames clearly better than `rival`, or nothing."""
        gains = self._gains(lens) - (self._gains(rival) if rival else 0)
        return bool(gains.mean() * len(gains) ** 0.5 > LEAST_SIGMAS * gains.std() > 0)

    def _gains(self, lens: Lens) -> NDArray[np.float64]:
        """Return how much of each held-out frame's power the prediction takes away."""
        gains = transfer(self.seen, lens)
        spectrum = object_spectrum(self.seen, gains)[:, None] * gains
        guess = (waves(self.seen.frequencies, self.held_out_places).T @ spectrum).real
        match = (guess * self.held_out).sum(axis=1, dtype=np.float64)
        power = (guess * guess).sum(axis=1, dtype=np.float64)
        # Frequencies that overlap, and those that were left out, leave the scale open.
        scale = max(match.sum(), 0) / (power.sum() or 1)
        return np.asarray(scale * (2 * match - scale * power))

    def search(self, guesses: list[Lens]) -> tuple[Fit, bool]:
        """Return the best lens, and whether it is clearly no perfect one."""
        low = np.argsort(np.abs(self.seen.frequencies) >= 1, kind="stable")[:FIRST_FREQUENCIES]
        first = self.seen.at(low)
        perfect = refined(first, starts.in_focus(self.seen.at(low[: len(low) // 2])), [TURN], 1)
        wide = starts.by_parallax(first) + guesses
        if max(explained(first, lens) for lens in wide) < perfect.explained:
            # Most scans end here. The first step from a perfect lens falls short, hence the margin.
            near, errors = newton_step(self.seen, perfect.lens, EVERYTHING)
            if not matters(near.values, margin=0.6):
                return Fit(near, errors, perfect.explained), False
        rough = [refined(first, lens, [0, 1, 2, TURN], 2) for lens in (perfect.lens, *wide)]
        rough.sort(key=lambda fit: -fit.explained)
        # Large higher terms can hide the flip until they are fitted too.
        rivals = [fit for fit in rough if fit.explained > 0.8 * rough[0].explained]
        flips = {fit.lens.flip: fit for fit in reversed(rivals)}.values()
        fits = [refined(self.seen, fit.lens, EVERYTHING, 8) for fit in flips]
        best = max(fits, key=lambda fit: fit.explained)
        wrong = matters(best.lens.values) and self.favours(best.lens, perfect.lens)
        return best, wrong and self.favours(best.lens, None)

    def settled(self, lens: Lens, errors: NDArray[np.float64], turn: float | None) -> Lens:
        """Fit all frames with only the terms that the data show, and with the rotation `turn`."""
        sizes, free = rms_rad(lens.values), [*PARTS["10"]]
        for term, parts in list(PARTS.items())[1:]:
            shown = np.linalg.norm(lens.values[parts] / (errors[parts] + 1e-9)) > LEAST_SIGMAS
            if shown and sizes[term] > LEAST_TERM_RAD / (2 if term == "12" else 1):
                free += parts
            else:
                lens = lens.changed(parts, 0)
        whole = self.seen.adding(self.held_out, self.held_out_places).whitened(self.components)
        if turn is None:
            return refined(whole, lens, [*free, TURN], 3).lens
        return refined(whole, lens.changed([TURN], turn), free, 3).lens

    def sign_sigmas(self, lens: Lens) -> float:
        """Return the evidence that `lens` makes atoms positive, and its twin negative.

        Atoms are small and the space between them is wide, so the phase is skewed to their sign.
        """
        spectrum = object_spectrum(self.seen, transfer(self.seen, lens))
        phase = (spectrum @ waves(self.seen.frequencies, self.places)).real.astype(np.float64)
        skew = np.mean(((phase - phase.mean()) / (phase.std() or 1)) ** 3)
        independent = min(len(phase), 2 * np.ptp(self.places.real) * np.ptp(self.places.imag))
        return float(skew * (independent / 6) ** 0.5)
