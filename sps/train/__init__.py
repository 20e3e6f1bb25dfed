"""Gather labelled examples, fit models to them, and measure how well they do."""
