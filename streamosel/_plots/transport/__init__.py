"""Pictures of releases, connectivity, residence times, pathways and bare arrays."""

from streamosel._plots.transport import fields, matrix
from streamosel._plots.transport.layers import KINDS

DRAWERS = {**dict.fromkeys(KINDS, fields), "connectivity": matrix}
