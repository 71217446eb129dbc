"""Particle filters for state space models, on any GPU or CPU.

>>> import vmpf
>>> nile = vmpf.gallery()["nile"]
>>> round(vmpf.bound(nile.model, nile.data).log_likelihood, 2)
-638.81

`bound`, `fit`, `filter`, `sample` and `simulate` are the commands of those names. Their keywords are its flags, and
their results have the keys of its JSON as attributes. `bound_each` takes many parameter sets at once, a `Filter` serves
your own optimiser or sampler, and a `stream` takes rows as they come.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._native import VERSION as __version__

__all__ = [
    "CheckpointError",
    "DataError",
    "DeviceError",
    "Devices",
    "Error",
    "Estimate",
    "Estimates",
    "FileError",
    "Filter",
    "Fit",
    "GalleryEntry",
    "InternalError",
    "LimitError",
    "Model",
    "ModelError",
    "NumericalError",
    "Plot",
    "Posterior",
    "Row",
    "Simulation",
    "States",
    "Stream",
    "UsageError",
    "VmpfWarning",
    "__version__",
    "bound",
    "bound_each",
    "devices",
    "filter",
    "fit",
    "gallery",
    "sample",
    "simulate",
    "stream",
]

if TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:
    # The command imports this package too. It must start quickly, and with none of NumPy's threads.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'vmpf' has no attribute {name!r}")
        return globals().setdefault(name, getattr(_import_module("._public", __name__), name))

    def __dir__() -> list[str]:
        return __all__
