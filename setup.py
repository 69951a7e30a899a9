"""The optional CPU kernels. Everything else is in pyproject.toml."""

import sys

from setuptools import Extension, setup

# On Linux torch has already loaded GNU OpenMP, so the kernels share its threads.
THREADS = ["-fopenmp"] if sys.platform == "linux" else []
OPTIMISE = "/O2" if sys.platform == "win32" else "-O3"

setup(
    ext_modules=[
        Extension(
            "torchslm.operators.native._kernels",
            ["torchslm/operators/native/module.c"],
            depends=["torchslm/operators/native/kernels.h"],
            extra_compile_args=[OPTIMISE, *THREADS],
            extra_link_args=THREADS,
            optional=True,
        )
    ]
)
