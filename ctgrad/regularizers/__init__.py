"""Priors on the image: an operator plus a penalty."""
