"""The colours and captions that all pictures share.

The hues are Okabe and Ito's, which colour-blind readers can tell apart, and what is unsafe is
hatched as well.
"""

import math
import textwrap
from collections.abc import Sequence
from typing import Final

import numpy as np

GREEN: Final = "#009e73"
VERMILION: Final = "#d55e00"
BLUE: Final = "#0072b2"
SKY: Final = "#56b4e9"
PURPLE: Final = "#cc79a7"
GREY: Final = "#555555"
HATCH: Final = "///"
#: From light to dark, so that their order survives any colour vision, and printing in grey.
STEPS: Final = ("#bfe9f5", "#6cbde8", "#2f86c8", "#2850a0", "#27236b")

#: The sets of a problem, in the order of the legend.
COLOURS: Final = {
    "initial": GREEN,
    "target": VERMILION,
    "unsafe": VERMILION,
    "goal": PURPLE,
    "reach": PURPLE,
    "safe": GREY,
    "domain": GREY,
}


def tint(colour: str, strength: float) -> tuple[float, float, float]:
    """Mix a colour with white."""
    red, green, blue = 1 - strength * (1 - np.array(list(bytes.fromhex(colour[1:]))) / 255)
    return red, green, blue


def legend_columns(labels: Sequence[str], inches: float) -> int:
    """Return the most columns that fit, at 16 characters an inch and seven for each key."""
    for count in range(len(labels), 1, -1):
        columns = np.array_split([len(label) + 7 for label in labels], count)
        if sum(map(max, columns)) < 16 * inches:
            return math.ceil(len(labels) / len(columns[0]))
    return 1


def caption(text: str, width: int, lines: int) -> str:
    """Return wrapped text that matplotlib shows as it stands."""
    from hz_engine.plotting.artists import literal, printable

    return literal("\n".join(textwrap.wrap(printable(text), width, max_lines=lines)))
