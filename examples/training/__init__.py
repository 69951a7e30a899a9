"""Training through the layer. Run each as ``python -m examples.training.NAME``, or by torchrun."""
