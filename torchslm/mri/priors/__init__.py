"""Priors for images."""
