"""Beta-process factor analysis: the engine of the published method, `per-pixel`."""
