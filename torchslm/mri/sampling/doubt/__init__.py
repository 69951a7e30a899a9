"""Gaussian posteriors of a slice's error that are cheap enough to update with every readout."""
