"""The full fit of bursts in their raw data: components, scattering, spectrum and fluence, with errors."""
