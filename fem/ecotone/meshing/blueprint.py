"""Results that earlier releases pickled look for this class here."""

from ecotone.meshing.georeference import Georeference

__all__ = ["Georeference"]
