"""Short examples. Run each as ``python -m examples.NAME``."""
