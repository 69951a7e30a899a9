"""Benchmarks. Run each as ``python -m benchmarks.NAME``, with TORCHSLM_DATA set."""
