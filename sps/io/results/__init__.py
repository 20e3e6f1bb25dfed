"""The output folder and what is stored in it."""
