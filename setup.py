"""Builds the vector kernels. They are optional: without them LAPACK factors every matrix.

NEUMATC_REQUIRE_KERNELS=1 turns a failed build into an error. CFLAGS and LDFLAGS are honoured.
"""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("neumatc_linalg/_arrays/kernels/src")
# Never -ffast-math: the kernels rely on NaN, on infinity and on the order of their operations.
FLAGS = ["-std=c11", "-O2", "-ftree-vectorize", "-fno-math-errno", "-ffp-contract=fast", "-g0"]
FLAGS += ["-fvisibility=hidden"]
SCALARS = ("real", "complex")
# Only the objects of a set get its flags, and module.c asks the processor before it calls them.
SETS = {"baseline": (16, [])}
ON_X86 = sysconfig.get_platform().endswith("x86_64") and "arm64" not in os.getenv("ARCHFLAGS", "")
if ON_X86:
    SETS["avx2"] = 32, ["-mavx2", "-mfma"]
    SETS["avx512"] = 64, ["-mavx512f", "-mavx512dq", "-mfma", "-mprefer-vector-width=512"]


class BuildKernels(build_ext):
    """Compiles kernels.c once for each instruction set and scalar type."""

    def build_extension(self, ext):
        variants = [(name, scalar) for name in SETS for scalar in SCALARS]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            ext.extra_objects = list(pool.map(self.compile_variant, *zip(*variants, strict=True)))
        super().build_extension(ext)

    def compile_variant(self, name, scalar):
        vector_bytes, flags = SETS[name]
        macros = {
            "RUNNER": f"{name}_{scalar}",
            "VECTOR_BYTES": vector_bytes,
            "IS_COMPLEX": int(scalar == "complex"),
        }
        (built,) = self.compiler.compile(
            [str(SOURCES / "kernels.c")],
            output_dir=os.path.join(self.build_temp, macros["RUNNER"]),
            macros=list(macros.items()),
            extra_postargs=FLAGS + flags,
        )
        return built


KERNELS = Extension(
    "neumatc_linalg._arrays.kernels._lanes",
    sources=[str(SOURCES / "module.c")],
    depends=sorted(map(str, SOURCES.iterdir())),
    define_macros=[("Py_LIMITED_API", "0x030B0000")] + [("WITH_X86_SETS", "1")] * ON_X86,
    extra_compile_args=FLAGS,
    libraries=["m"],
    py_limited_api=True,
    optional=os.getenv("NEUMATC_REQUIRE_KERNELS") != "1",
)

setup(
    ext_modules=[KERNELS],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
