"""The first stage: raw frames become counts, and show the disc and how the detector is turned."""
