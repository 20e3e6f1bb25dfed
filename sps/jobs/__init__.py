"""Whole jobs, with their folders, locks and workers. The science that they run is in `pipeline`."""
