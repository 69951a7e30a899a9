"""Gradients of solutions by implicit differentiation.

A solve runs without a graph. Its optimality conditions are then evaluated once with one, and the
backward pass solves a linear problem for their cotangents. So memory does not depend on the number
of iterations, and gradients reach every tensor that the conditions touch.
"""
