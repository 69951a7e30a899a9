"""Baseline masks and trajectories, and designed ones."""
