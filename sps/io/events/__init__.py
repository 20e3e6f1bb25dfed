"""From the user's paths to beams of events."""
