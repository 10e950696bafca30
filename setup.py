"""Builds the optional kernels. Where that fails, the package installs without them."""

import platform
import sys
import sysconfig
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

OPENMP = ["-fopenmp"]
HAS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")  # free-threaded Python has none


class BuildKernels(build_ext):
    def build_extension(self, extension: Extension) -> None:
        """With GCC on Linux, OpenMP shares torch's own threads. A second runtime beside torch's would fight it."""
        command = " ".join(getattr(self.compiler, "compiler_so_cxx", self.compiler.compiler_so))
        if sys.platform == "linux" and "clang" not in command:
            plain = extension.extra_compile_args, extension.extra_link_args
            extension.extra_compile_args, extension.extra_link_args = (flags + OPENMP for flags in plain)
            try:
                return super().build_extension(extension)
            except CCompilerError:
                extension.extra_compile_args, extension.extra_link_args = plain
        return super().build_extension(extension)


kernels = Extension(
    "torchsketchridge._backend._simd",
    ["torchsketchridge/_backend/simd/module.cpp"],
    depends=sorted(glob("torchsketchridge/_backend/simd/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030A0000")] * HAS_STABLE_ABI,
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-pthread", "-ffp-contract=fast", "-Wno-psabi"],
    extra_link_args=["-pthread"],
    py_limited_api=HAS_STABLE_ABI,
    optional=True,
)
supported = sys.platform in ("linux", "darwin") and platform.machine() in ("x86_64", "aarch64", "arm64")
setup(
    ext_modules=[kernels] if supported else [],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp310"}} if HAS_STABLE_ABI else {},
)
