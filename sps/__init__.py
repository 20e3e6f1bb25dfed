"""Find pulsars and fast radio bursts among the events of a single-pulse search."""
