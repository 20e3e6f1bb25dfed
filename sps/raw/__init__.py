"""Raw data: finding them, cutting a pulse out of them, and checking that it is there."""
