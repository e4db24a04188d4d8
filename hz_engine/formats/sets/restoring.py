"""Forms from records that may be damaged. Nothing is assembled."""

import numpy as np

from hz_engine.formats.sets.reader import require
from hz_engine.formats.sets.records import MAX_RECORDS, Flat, Kind
from hz_engine.formats.sets.version_1 import Version1
from hz_engine.formats.sets.version_2 import Version2
from hz_engine.formats.sets.version_3 import Version3
from hz_engine.limits import check_limit
from hz_engine.sets.form import Form


def restored(flat: Flat, version: int) -> dict[str, Form]:
    """Return the named sets, or raise `InputError`."""
    check_limit(len(flat.records), MAX_RECORDS, "records")
    codes, integer_counts, float_counts = flat.records.T.tolist()
    require(flat.records.min(initial=0) >= 0, "the table of records has a negative entry")
    require(
        (sum(integer_counts), sum(float_counts)) == (flat.integers.size, flat.floats.size),
        "the records do not add up to the integers and floats that are stored",
    )
    require(max(codes, default=-1) < len(flat.kinds), "a record is of a kind that has no name")
    require(not np.isnan(flat.floats).any(), "a number is NaN")
    floats = flat.floats.view()
    floats.flags.writeable = False
    reader, i, f = (Version1, Version2, Version3)[version - 1](), 0, 0
    for code, integer_count, float_count in zip(codes, integer_counts, float_counts, strict=True):
        reader.add(
            flat.kinds[code], flat.integers[i : i + integer_count], floats[f : f + float_count]
        )
        i, f = i + integer_count, f + float_count
    return {name: reader.get(number, (Kind.SET,)) for name, number in flat.sets.items()}
