"""Builds the vector kernels. They are optional: without them LAPACK factors every matrix.

NEUMATC_REQUIRE_KERNELS=1 turns a failed build into an error. CFLAGS and LDFLAGS are honoured.
"""

import os
import shutil
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path("neumatc_linalg/_arrays/kernels/src")
PLATFORM = sysconfig.get_platform()
ON_WINDOWS = PLATFORM.startswith(("win", "mingw"))
ON_X86 = PLATFORM.endswith(("x86_64", "amd64")) and "arm64" not in os.getenv("ARCHFLAGS", "")
# Free-threaded Python has no stable ABI, and setuptools links MinGW's output to one version.
STABLE_ABI = not (sysconfig.get_config_var("Py_GIL_DISABLED") or ON_WINDOWS)

# These follow CFLAGS, and so undo -ffast-math and -Ofast. The kernels rely on NaN, on infinity and
# on the order of their operations, and linking with either flushes the process's denormals.
STRICT = ["-O2", "-fno-fast-math", "-fno-unsafe-math-optimizations"]
FLAGS = [*STRICT, "-std=c11", "-ftree-vectorize", "-fno-math-errno", "-ffp-contract=fast", "-g0"]
FLAGS += ["-fvisibility=hidden"]
MACROS = [("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else []
SCALARS = ("real", "complex")
# Only the objects of a set get its flags, and module.c asks the processor before it calls them.
SETS = {"baseline": (16, [])}
if ON_X86:
    MACROS += [("WITH_X86_SETS", "1")]
    SETS["avx2"] = 32, ["-mavx2", "-mfma"]
    SETS["avx512"] = 64, ["-mavx512f", "-mavx512dq", "-mfma", "-mprefer-vector-width=512"]
if ON_X86 and ON_WINDOWS:
    MACROS += [("MS_WIN64", "1")]  # Python's headers detect this only under MSVC.
    # GCC spills wide vectors as if Windows aligned the stack for them (GCC bug 54412).
    FLAGS += ["-Wa,-muse-unaligned-vector-move"]


class BuildKernels(build_ext):
    """Compiles kernels.c once for each instruction set and scalar type."""

    def finalize_options(self):
        super().finalize_options()
        if os.name == "nt" and self.compiler is None and shutil.which("gcc"):
            self.compiler = "mingw32"

    def build_extension(self, ext):
        if self.compiler.compiler_type == "msvc":
            raise CompileError("MSVC cannot compile the kernels; put MinGW-w64's gcc on the PATH")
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
    define_macros=MACROS,
    extra_compile_args=FLAGS,
    extra_link_args=STRICT + (["-static"] if ON_WINDOWS else []),  # A wheel has no MinGW beside it.
    libraries=["m"],
    py_limited_api=STABLE_ABI,
    optional=os.getenv("NEUMATC_REQUIRE_KERNELS") != "1",
)

setup(
    ext_modules=[KERNELS],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
)
