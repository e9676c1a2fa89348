"""Analytic reconstruction: FBP and FDK, with their redundancy (Parker) weights."""
