"""From classified pulses to sources."""
