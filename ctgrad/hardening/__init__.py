"""Blind beam-hardening correction: CPLS, MAC and their parts."""
