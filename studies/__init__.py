"""Work on many runs: sweeps and searches, reports, analyses and timings."""
