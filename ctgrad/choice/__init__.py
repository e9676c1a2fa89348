"""Choose a method and its strength from the scan itself."""
