"""The stages of a search in order, for a beam, a pointing and a survey. Folders, locks and workers are in `jobs`."""
