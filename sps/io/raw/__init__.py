"""Filterbanks, PSRFITS, and PRESTO's time series and masks."""
