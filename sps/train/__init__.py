"""Labelled examples for the classifier, from simulation and from stored results."""
