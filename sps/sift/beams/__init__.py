"""What the beams of one pointing tell together: interference, and a source's position."""
