"""The parts of the build that pyproject.toml cannot state: found packages and cffi modules."""

from setuptools import find_packages, setup

# Folders at the top of the checkout that travel inside the `rt` package; see rt/core/shipped.py.
SHIPPED = {"rt.dbc": "dbc", "rt.examples": "examples", "rt.include": "c_kernels/include"}

setup(
    packages=[*find_packages(include=["rt*", "hil*"]), *SHIPPED],
    package_dir=SHIPPED,
    package_data={
        "": ["py.typed", "*.pyi", "*.html", "*.css", "*.js", "*.svg", "*.aml"],
        **{package: ["**/*"] for package in SHIPPED},
    },
    exclude_package_data={"": ["**/*.pyc"]},
    cffi_modules=["c_kernels/build.py:kernels", "c_kernels/build.py:plants"],
)
