"""No study: results that earlier releases pickled look for their classes here."""

from ecotone.results.fields import Fields
from ecotone.results.result import Result

__all__ = ["Fields", "Result"]
