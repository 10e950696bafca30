"""Builds the optional kernels. Where that fails, the package installs without them."""

import platform
import sys

from setuptools import Extension, setup

kernels = Extension(
    "torchsketchridge._linalg._kernels",
    ["torchsketchridge/_linalg/_kernels.cpp"],
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-fopenmp", "-ffp-contract=fast", "-Wno-psabi"],
    extra_link_args=["-fopenmp"],
    py_limited_api=True,
    optional=True,
)
supported = sys.platform == "linux" and platform.machine() == "x86_64"
setup(ext_modules=[kernels] if supported else [], options={"bdist_wheel": {"py_limited_api": "cp310"}})
