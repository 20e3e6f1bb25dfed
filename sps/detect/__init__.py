"""From spectra to events: dedispersion and boxcars."""
