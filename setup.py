"""The parts of the build that pyproject.toml cannot state: found packages and cffi modules."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from setuptools import find_packages, setup
from setuptools.command.build_ext import build_ext

# Folders at the top of the checkout that travel inside the `rt` package; see rt/core/shipped.py.
SHIPPED = {"rt.dbc": "dbc", "rt.examples": "examples", "rt.include": "c_kernels/include"}


class ParallelBuild(build_ext):
    """setuptools compiles the files of one extension one after another."""

    def build_extensions(self) -> None:
        compile_files = self.compiler.compile

        def compile_together(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                objects = pool.map(lambda source: compile_files([source], **options), sources)
                return [each for of_source in objects for each in of_source]

        if sys.platform != "win32":  # there the first call also sets the compiler up
            self.compiler.compile = compile_together
        super().build_extensions()


setup(
    packages=[*find_packages(include=["rt*", "hil*"]), *SHIPPED],
    package_dir=SHIPPED,
    package_data={
        "": ["py.typed", "*.pyi", "*.html", "*.css", "*.js", "*.svg", "*.aml"],
        **{package: ["**/*"] for package in SHIPPED},
    },
    exclude_package_data={"": ["**/*.pyc"]},
    cffi_modules=["c_kernels/build.py:kernels", "c_kernels/build.py:plants"],
    cmdclass={"build_ext": ParallelBuild},
)
