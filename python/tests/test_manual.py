"""The manual's Python, as a reader would run it."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S))
}


def test_the_readme_goes_from_a_frame_to_a_plot_in_five_lines():
    (example,) = EXAMPLES["README.md"]
    assert len([line for line in example.splitlines() if line]) == 5 and ".plot(" in example


@pytest.mark.parametrize("page", EXAMPLES)
def test_a_page_runs_from_top_to_bottom_with_no_warning(page, tmp_path):
    for folder in ("models", "data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    program = "\n".join(EXAMPLES[page])
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "VmpfWarning" not in done.stderr, done.stderr
    for picture in re.findall(r'"(\w+\.png)"', program):
        assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")
