"""The plots: diagnostic sheets, galleries, the overview and the completeness of a search."""
