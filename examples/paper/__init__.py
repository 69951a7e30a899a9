"""The paper's experiments. Run each as ``python -m examples.paper.NAME SCAN``."""
