"""From pulses to sources, with their names and their rank."""
