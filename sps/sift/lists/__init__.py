"""Sifting for lists whose rows their searcher has already clustered into pulses."""
