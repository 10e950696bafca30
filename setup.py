"""Builds the optional kernels. Where that fails, the package installs without them."""

import platform
import sys
from glob import glob

from setuptools import Extension, setup

kernels = Extension(
    "torchsketchridge._backend._simd",
    ["torchsketchridge/_backend/simd/module.cpp"],
    depends=sorted(glob("torchsketchridge/_backend/simd/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030A0000")],
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-fopenmp", "-ffp-contract=fast", "-Wno-psabi"],
    extra_link_args=["-fopenmp"],
    py_limited_api=True,
    optional=True,
)
supported = sys.platform == "linux" and platform.machine() == "x86_64"
setup(ext_modules=[kernels] if supported else [], options={"bdist_wheel": {"py_limited_api": "cp310"}})
