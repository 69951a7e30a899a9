"""The optional CPU kernels. Everything else is in pyproject.toml."""

import sys

from setuptools import Extension, setup

# On Linux torch has already loaded GNU OpenMP, so the kernels share its threads.
THREADS = ["-fopenmp"] if sys.platform == "linux" else []
# Loops with a square root or a comparison vectorise only if nothing watches errno or traps.
OPTIMISE = ["/O2"] if sys.platform == "win32" else ["-O3", "-fno-math-errno", "-fno-trapping-math"]

setup(
    ext_modules=[
        Extension(
            "torchslm.operators.native._kernels",
            ["torchslm/operators/native/module.c"],
            depends=[f"torchslm/operators/native/{name}.h" for name in ("kernels", "shrinkage")],
            extra_compile_args=[*OPTIMISE, *THREADS],
            extra_link_args=THREADS,
            optional=True,
        )
    ]
)
