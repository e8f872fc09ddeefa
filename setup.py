"""Builds the native kernel. If that fails, the package installs without it."""

import os
import platform
import shlex
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path("jaxgreeks/native")
FLAGS = ["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-fno-math-errno", "-pthread"]
# Narrowest first: the linker keeps the first copy of an inline function that several share.
INSTRUCTIONS = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTIONS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTIONS["avx512"] = [*INSTRUCTIONS["avx2"], "-mprefer-vector-width=512"]
    INSTRUCTIONS["avx512"] += [f"-mavx512{part}" for part in ("f", "dq", "vl", "bw")]


class BuildKernel(build_ext):
    """Compiles ``kernels.cc`` once for each instruction set, and links all into one library."""

    def build_extension(self, extension: Extension) -> None:
        jaxlib = find_spec("jaxlib")
        if jaxlib is None or jaxlib.origin is None or self.compiler.compiler_type != "unix":
            raise CompileError("the native kernel needs jaxlib's headers, and GCC or Clang")
        extra = shlex.split(os.environ.get("JAXGREEKS_CXXFLAGS", ""))
        interface = ["-isystem", str(Path(jaxlib.origin).parent / "include")]
        interface += ["-DWIDE_INSTRUCTIONS"] * (len(INSTRUCTIONS) > 1)
        units = [("ffi", "ffi.cc", [*interface, "-O2"])] + [
            (name, "kernels.cc", [f"-DINSTRUCTIONS={name}", *flags])
            for name, flags in INSTRUCTIONS.items()
        ]

        def compile_unit(unit: tuple[str, str, list[str]]) -> str:
            name, source, flags = unit
            sources, folder = [str(SOURCES / source)], f"{self.build_temp}/{name}"
            return self.compiler.compile(sources, folder, extra_postargs=FLAGS + flags + extra)[0]

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(compile_unit, units))
        target = self.get_ext_fullpath(extension.name)
        self.compiler.link_shared_object(
            objects, target, extra_postargs=["-pthread", *extra], target_lang="c++"
        )


KERNEL = Extension(
    "jaxgreeks._base._kernel",
    sources=sorted(map(str, SOURCES.glob("*.cc"))),
    depends=sorted(map(str, SOURCES.glob("*.h"))),
    optional=True,
)
setup(ext_modules=[KERNEL], cmdclass={"build_ext": BuildKernel})
