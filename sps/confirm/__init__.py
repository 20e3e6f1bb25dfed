"""The check of candidates in the raw data."""
