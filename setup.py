"""Finds every package. setuptools cannot by itself, because the folders install under one name."""

import tomllib
from pathlib import Path

from setuptools import find_namespace_packages, setup

folders = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["tool"]["setuptools"][
    "package-dir"
]
packages = list(folders)
for package, folder in folders.items():
    inner = find_namespace_packages(folder, exclude=["*__pycache__*"])
    packages += [f"{package}.{name}" for name in inner]
setup(packages=packages)
