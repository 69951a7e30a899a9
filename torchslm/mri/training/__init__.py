"""Fitting the learned prior to images and scans."""
