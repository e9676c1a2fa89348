"""PolyMAR and its parts."""
