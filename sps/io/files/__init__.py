"""Bytes and text. There is no astronomy here."""
