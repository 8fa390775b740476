"""The map of error rates for StepDownTest and RobustLRTest. error_map.py gives the method."""

from error_map import SETTINGS, run
from simulation import options

SHAPES = [
    ((10, 10), 2),
    ((20, 20, 20), 5),
    ((60, 30, 15), 2),
    ((200, 200), 2),
    ((200, 25), 20),
    ((10,) * 10, 2),
]

if __name__ == "__main__":
    tests = ("StepDownTest", "RobustLRTest")
    cells = [
        {"setting": setting, "sizes": sizes, "p": p, "tests": tests}
        for setting in SETTINGS
        for sizes, p in SHAPES
    ]
    run("error_map_slow", cells, 120, options(__doc__).quick)
