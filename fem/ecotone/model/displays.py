"""What results, models and landscapes offer in a notebook. The work is done in `ecotone.notebook`, far above them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class Displayed:
    """The first figure and the first table are the default ones, and a wrong name is answered with the right ones."""

    def plot(self, name: str | None = None) -> "Figure":
        """A Matplotlib figure, as `run` draws it: of a result or one of its fields, or of the habitats.

        Under `mpirun` it is collective, and only the first rank's figure is drawn on.
        """
        return _notebook().plot(self, name)

    def to_dataframe(self, name: str | None = None) -> "pandas.DataFrame":
        """A table: a result's, as in its CSV files; a model's parameters; or the area of each habitat."""
        return _notebook().dataframe(self, name)

    def _repr_html_(self) -> str:
        return _notebook().html(self)


def _notebook() -> Any:
    return importlib.import_module("ecotone.notebook")
