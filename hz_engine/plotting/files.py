"""Writing a picture to a file, with no window and none of pyplot's state."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

from hz_engine.errors import InputError
from hz_engine.files import atomic_file, check_not_input
from hz_engine.host import one_at_a_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EXTENSIONS: Final = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_picture_path(path: str | os.PathLike[str]) -> None:
    """Raise `InputError` if a picture could not be written there."""
    extension, target = Path(path).suffix.lower(), Path(os.path.realpath(path))
    if extension not in _EXTENSIONS:
        expected = ", ".join(_EXTENSIONS)
        raise InputError(f"{path}: the extension is {extension!r}; expected one of {expected}")
    check_not_input(path)
    try:
        if not target.parent.is_dir():
            raise OSError("its folder does not exist")
        if target.is_dir():
            raise OSError("it is a folder")
        if not os.access(target.parent, os.W_OK):
            raise OSError("its folder is read-only")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


@contextmanager
def picture(path: str | os.PathLike[str]) -> Iterator["Axes"]:
    """Yield axes to draw on, and write them if the block succeeds."""
    with sheet(path) as figure:
        yield figure.add_subplot()


@contextmanager
def sheet(path: str | os.PathLike[str]) -> Iterator["Figure"]:
    """Yield an empty figure, and write it if the block succeeds."""
    check_picture_path(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    # Type 42 is TrueType. Publishers reject matplotlib's default, Type 3.
    fonts: Any = {"text.usetex": False, "pdf.fonttype": 42, "ps.fonttype": 42}
    with one_at_a_time(), rc_context({**fonts, "hatch.linewidth": 0.5}):
        figure = Figure(figsize=(7.2, 6.0), dpi=150, layout="constrained")
        yield figure
        with atomic_file(path) as file, warnings.catch_warnings():
            # A title in a script that the font lacks is drawn as boxes, which says as much.
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
            figure.savefig(file, format=Path(path).suffix[1:].lower())
