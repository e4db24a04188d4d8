"""Names in any alphabet: which are the same, and how wide they are on a terminal."""

import unicodedata


def canonical(name: str) -> str:
    """Return one spelling for all that Unicode holds equal, such as é as one character or two.

    Unlike Python's identifiers, names that are only alike stay apart: φ and ϕ, or x1 and x₁.
    """
    return unicodedata.normalize("NFC", name)


def marks(text: str) -> str:
    """Return a text's combining marks: accents, dots, and the vowels of Hindi or Thai."""
    return "".join(sorted(c for c in set(text) if unicodedata.category(c).startswith("M")))


def width(text: str) -> int:
    """Return how many columns a text takes."""
    shown = (c for c in text if unicodedata.category(c) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(c) in ("W", "F") else 1 for c in shown)
