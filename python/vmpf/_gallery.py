"""The models and sample data of `vmpf init`."""

import io
from dataclasses import dataclass, field

from . import _native
from ._model import Model


@dataclass(frozen=True)
class GalleryEntry:
    """A model of the gallery. `is_simulated` says that its data were drawn from it, and not measured."""

    name: str
    about: str
    _text: str = field(repr=False)
    is_simulated: bool

    @property
    def model(self) -> Model:
        """The model."""
        return Model(self._text)

    @property
    def data(self) -> io.BytesIO:
        """Its data, as an open file that any call takes, and so does `pandas.read_csv` but for piano rolls."""
        name, text = _native.gallery_data(self.name)
        file = io.BytesIO(text.encode())
        file.name = name
        return file


def gallery() -> dict[str, GalleryEntry]:
    """Models with sample data, by name."""
    return {entry[0]: GalleryEntry(*entry) for entry in _native.gallery()}
