"""What became of the events at a DM and time, why, and which settings would keep them."""
