"""Batched Krylov methods on plain callables. Not part of the public interface."""
