"""A plot, which is painted only when somebody looks."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from . import _native
from ._errors import UsageError


@dataclass(frozen=True)
class _Painted:
    svg_text: str
    png_bytes: bytes

    def svg(self) -> str:
        return self.svg_text

    def png(self) -> bytes:
        return self.png_bytes


class Plot:
    """One of the command's plots. A notebook shows it inline."""

    def __init__(self, figure: _native.Figure | _Painted) -> None:
        self._figure = figure

    def to_svg(self) -> str:
        """The text of an SVG file."""
        return self._figure.svg()

    def to_png(self) -> bytes:
        """The contents of a PNG file."""
        return self._figure.png()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a file whose name ends in `.svg` or `.png`."""
        ending = Path(path).suffix.lower()
        if ending not in (".svg", ".png"):
            raise UsageError(f"{os.fspath(path)}: the name of a plot must end in .svg or .png")
        Path(path).write_bytes(self.to_png() if ending == ".png" else self.to_svg().encode())

    def _repr_png_(self) -> bytes:
        return self.to_png()

    def __repr__(self) -> str:
        return "<vmpf.Plot: show it in a notebook, or call .save(path)>"

    def __reduce__(self) -> tuple[type[Plot], tuple[_Painted]]:
        self._figure = _Painted(self.to_svg(), self.to_png())
        return Plot, (self._figure,)
