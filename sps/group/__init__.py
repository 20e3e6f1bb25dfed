"""From events to pulses."""
