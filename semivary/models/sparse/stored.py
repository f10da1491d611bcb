"""What a saved sparse model holds, beside what every selecting model does."""

from __future__ import annotations

from semivary.io.values import Record
from semivary.models.selection.stored import Stored
from semivary.models.sparse.procedure import Settings
from semivary.models.sparse.terms import Selection

_SETTINGS = Record(Settings, "method n_basis bandwidth penalty kappa")
_SELECTION = Record(
    Selection,
    "path criteria chosen rivals gaps penalties bandwidth overdispersed crowded converged",
)
_STORED = Stored(
    Record(dict, settings=("_settings", _SETTINGS), selection=("_selection", _SELECTION))
)
write, read = _STORED.write, _STORED.read
