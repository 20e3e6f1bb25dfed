"""Telling pulses from interference, one beam at a time."""
