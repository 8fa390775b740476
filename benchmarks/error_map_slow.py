"""The map of error rates for StepDownTest and RobustLRTest. error_map.py gives the method."""

from error_map import SETTINGS, run
from simulation import options

# For each number of samples, the group sizes and features.
SHAPES = {
    120: [((10, 10), 2), ((20, 20, 20), 5), ((60, 30, 15), 2), ((200, 200), 2)],
    40: [((200, 25), 20), ((10,) * 10, 2)],
}

if __name__ == "__main__":
    quick, tests = options(__doc__).quick, ("StepDownTest", "RobustLRTest")
    for repeats, shapes in SHAPES.items():
        cells = [
            {"setting": setting, "sizes": sizes, "p": p, "tests": tests}
            for setting in SETTINGS
            for sizes, p in shapes
        ]
        run(f"error_map_slow_{repeats}", cells, repeats, quick)
