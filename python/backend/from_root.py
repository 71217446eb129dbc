"""maturin's build back end, run from the repository's root."""

import os
from pathlib import Path

from maturin import *  # noqa: F403

os.chdir(Path(__file__).parents[2])
