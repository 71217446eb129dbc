"""Holds the package to what each release had: see docs/compatibility.md."""

import runpy
from pathlib import Path


def test_every_released_name_argument_and_attribute_is_kept():
    released = {line for path in Path("tests/releases").glob("*/python.txt") for line in path.read_text().splitlines()}
    assert {"fit(1: data)", "fit(device=)", "Fit.params", "DataError is a ValueError"} <= released
    assert released - set(runpy.run_path("scripts/python_surface.py")["surface"]()) == set()
