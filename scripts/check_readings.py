"""The ratio of divergence to vorticity in real velocities, as they are and when misread.

Usage: python scripts/check_readings.py DATA
"""

import sys
import warnings
from pathlib import Path
from unittest import mock

from streamosel._readers.cf.inputs import find_input
from streamosel._ulam.options import Options
from streamosel._ulam.velocities import recipe as velocities
from streamosel._ulam.velocities.divergence_check import measure

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
from real_fields import FIELDS, MISREADINGS, field, misread


def ratio(slices, _metadata, water, samples):
    found = measure(slices.node_layout, water, samples)
    return f"{found.divergence / found.vorticity:.2f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Field | As it is |", " | ".join(MISREADINGS), "|")
    print("|---" * (2 + len(MISREADINGS)) + "|")
    for name in FIELDS:
        data, options = field(Path(sys.argv[1]), name)
        with mock.patch.object(velocities, "check_divergence") as check:
            velocities.velocity_recipe(find_input(data)[0], Options("20x20", **options))
        ratios = [ratio(*check.call_args.args)]
        for how in MISREADINGS:
            with misread(how):
                ratios.append(ratio(*check.call_args.args))
        print(f"| {name} |", " | ".join(ratios), "|")
