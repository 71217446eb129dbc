"""All that `vmpf` exports, which it imports on first use."""

from ._calls import bound, devices, filter, fit, sample, simulate
from ._errors import (
    CheckpointError,
    DataError,
    DeviceError,
    Error,
    FileError,
    InternalError,
    LimitError,
    ModelError,
    NumericalError,
    UsageError,
    VmpfWarning,
)
from ._filter import Filter
from ._gallery import GalleryEntry, gallery
from ._model import Model
from ._plot import Plot
from ._results import Devices, Estimate, Fit, Posterior, Simulation, States
from ._sets import Estimates, bound_each
from ._stream import Row, Stream, stream
