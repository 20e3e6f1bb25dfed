"""Who searches which beam, and what a new run can keep of an earlier one. No science is here."""
