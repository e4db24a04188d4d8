"""Feed the parsers mutated valid files. Each must give a result or an `InputError`.

    python -m tests.formats.fuzz FIRST COUNT [--keep FOLDER]

It caps its own memory and the processor time of each file, so it needs a process of its own.
"""

import argparse
import io
import logging
import re
import resource
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path
from random import Random

import numpy as np
from scipy.io import loadmat, savemat

import hz_engine as hz

BYTES, SECONDS = 2**31, 5

PROBLEM = """horizon = 4
steps = [1, 3]
[plant]
A = [[0, 1], [0, 0]]
B = [0, 1]
c = [0, -0.1]
dt = 0.1
E = [0, 1]
noise = { lower = -0.05, upper = 0.05 }
[controller]
network = "valid.nnet"
C = [[1, 0], [0, 2]]
d = 0.5
scale = [2]
saturation = { lower = [-1], upper = [inf] }
[sets]
domain = { H = [[1, 1], [-1, 0], [0, -1]], h = [9, 9, 9] }
initial = { vertices = [[0, 0], [1, 0], [0, 1]] }
unsafe = [{ lower = [2, -inf], upper = [inf, inf] }, { file = "valid.npz", name = "Z" }]
"""
LEARNED = """horizon = 2 # steps
plant = { network = 'square.npz', noise = { vertices = [[0, 0], [0.1, 0]] } }
[sets]
initial = { lower = { file = "valid.csv" }, upper = 3 }
safe = { lower = -5, upper = 5, H = [1, -1], h = 4 }
goal = { file = "valid.json" }
"""
SWINGING = """horizon = 3
[plant]
states = ["angle", "spin"]
inputs = ["torque"]
units = { angle = "rad", torque = "N m" }
disturbances = ["gust"]
noise = { lower = -0.1, upper = 0.1 }
dt = 0.1
[plant.let]
g = 9.81
drag = "0.1 * abs(spin - gust)**1.5"
energy = "spin**2 / 2 + g * (1 - cos(angle))"
[plant.derivative]
angle = "spin"
spin = "-g * sin(angle) / 2 - drag + min(torque, 2**3)"
[controller]
network = "valid.nnet"
observation = ["sin(angle)", "spin / 2"]
[sets]
initial = { where = ["abs(angle) + 2 * abs(spin) <= 1"] }
safe = { lower = [-1, -inf], upper = inf, where = ["energy <= 4.4"] }
reach = [{ where = ["-1e-2 <= angle <= pi / 8"] }, { lower = 1, upper = 2 }]
"""
CHOOSING = """horizon = inf
steps = [2, inf]
between_samples = true
[plant]
states = ["x", "v"]
units = ["m", "m/s"]
A = [[0, 1], [0, 0]]
B = [0, 1]
dt = 0.5
let = { g = 3 }
[controller]
network = ["square.npz", "square.npz"]
select = "argmax"
previous = 1
actions = [[-1], ["g / 4"]]
overrides = [{ previous = 1, action = 1, where = ["v >= g"], input = [0] }]
[sets]
initial = { lower = 0, upper = 1 }
unsafe = { where = ["max(x, 2 * v - 1) >= 10 * g"] }
"""
PROPERTY = """; a comment
(declare-const X_0 Real) (declare-const X_1 Real) (declare-fun Y_0 () Real)
(assert (<= -1 X_0 1.5e0))
(assert (or (and (>= X_1 0) (<= X_1 (/ 1 3))) (= X_1 (- 2))))
(assert (=> (> (+ X_0 (* 0.5 Y_0 2)) 0) (not (< Y_0 (- X_1 0.1)))))
(check-sat)
"""
NNET = "// a comment\n2,2,1,2,\n2,2,1,\n0,\n-1,-2,\n3,2,\n1,0,10,\n2,4,5,\n"
NNET += "1,2,\n-1,0,\n0.5,\n0,\n2,3,\n-1.25,\n"

NUMBERS = ["0", "-1", "1", "2", "3", "0.5", "-0.0", "1e308", "-1e308", "1e-320", "1e200", "1e999"]
NUMBERS += ["nan", "inf", "-inf", "NaN", "99999", "2147483648", "9" * 20, "9" * 400, "9" * 5000]
WORDS = ["[]", "{}", "()", "[[]]", '""', "true", "null", '"x"', "1979-05-27", "\0", "\n", "é", "²"]
WORDS += ["[" * 3000, "(" * 3000, '"\\ud800"', '"\\u0000"', '"."', "[1, [2]]", '{"a": 1}']
# A text with spaces or brackets is an expression, which is taken apart too.
TOKEN = re.compile(r'-?\d[\d.]*(?:e-?\d+)?|"[^"\n (]*"|\w+|\s+|.')
GROUP = re.compile(r"\[[^\[\]]*\]|\{[^{}]*\}|\([^()]*\)|\[\[.*?\]\]")


def valid_files(folder):
    """Write them, and return each one's name with its reader."""
    texts = {"valid.toml": PROBLEM, "learned.toml": LEARNED, "valid.vnnlib": PROPERTY}
    texts |= {"swinging.toml": SWINGING, "choosing.toml": CHOOSING}
    for name, text in (texts | {"valid.nnet": NNET, "valid.csv": "0,1\n"}).items():
        (folder / name).write_text(text)
    np.savez(folder / "square.npz", W0=np.eye(2), b0=np.zeros(2))
    box = hz.HybridZonotope.from_box
    Z = box([0, 0], [1, 2]) | hz.HybridZonotope.from_vertices([[3, 0], [4, 0], [3, 1]])
    controller = hz.load_network(folder / "valid.nnet")
    loop = hz.ClosedLoop(hz.LinearPlant(np.eye(2), [0, 1]), controller, process_noise=0.1 * Z)
    earlier = hz.backward_sets(loop, Z, box([-5, -5], [5, 5]), 1)[1]
    hz.save_sets(folder / "valid.npz", {"Z": Z, "P": earlier + Z})
    Z.save(folder / "valid.json")
    Z.save(folder / "valid.mat")
    shutil.copy(Path(__file__).parent / "sets" / "version_1.npz", folder)
    return {
        **dict.fromkeys([name for name in texts if name.endswith(".toml")], hz.load_problem),
        "valid.vnnlib": hz.load_vnnlib,
        "valid.nnet": hz.load_network,
        **dict.fromkeys(["valid.npz", "version_1.npz"], hz.load_sets),
        **dict.fromkeys(["valid.json", "valid.mat"], hz.HybridZonotope.load),
    }


def mutated(random, content, suffix):
    if random.random() < 0.15:
        return with_other_bytes(random, content)
    if suffix not in (".npz", ".mat"):
        text = content.decode()
        for _ in range(random.choice([1, 1, 1, 2, 4])):
            text = with_other_words(random, text)
        return text.encode()
    # Bytes changed at random would seldom get past a checksum.
    read = np.load if suffix == ".npz" else loadmat
    arrays = {k: v for k, v in read(io.BytesIO(content)).items() if not k.startswith("__")}
    for name in random.sample(sorted(arrays), random.choice([1, 1, 2])):
        arrays[name] = with_other_entries(random, arrays[name])
    arrays, file = {k: v for k, v in arrays.items() if v is not None}, io.BytesIO()
    if suffix == ".npz":
        np.savez(file, **arrays)
        return file.getvalue()
    savemat(file, arrays)
    return with_other_bytes(random, file.getvalue()) if random.random() < 0.3 else file.getvalue()


def with_other_bytes(random, content):
    at = random.randrange(len(content))
    new = random.choice([b"", b"\0", b"\xff\xff\xff\x7f", random.randbytes(1), random.randbytes(8)])
    rest = random.choice([at + len(new)] * 3 + [at, at + 1, len(content)])
    return content[:at] + new + content[rest:]


def with_other_words(random, text):
    kind = random.choice(["number", "number", "word", "group", "line"])
    pattern = {"group": GROUP, "line": re.compile(".*\n")}.get(kind, TOKEN)
    found = [m for m in pattern.finditer(text) if kind != "number" or m[0][-1].isdigit()]
    if not found:
        return text
    old, other = random.choice(found), random.choice(found)[0]
    new = random.choice(
        ["", other, other, old[0] * 2, random.choice(WORDS), random.choice(NUMBERS)]
    )
    new = random.choice(NUMBERS) if kind == "number" else new
    return text[: old.start()] + new + text[old.end() :]


def with_other_entries(random, array):
    array = array.toarray() if hasattr(array, "toarray") else np.array(array)
    if array.dtype == np.uint8 and random.random() < 0.8:
        return np.frombuffer(with_other_words(random, array.tobytes().decode()).encode(), np.uint8)
    if array.size and array.dtype in (np.int64, np.float64) and random.random() < 0.75:
        at = random.randrange(array.size)
        odd = [np.nan, np.inf, -np.inf, 1e308, 1e-320] if array.dtype.kind == "f" else []
        near = [array.flat[at] + 1, array.flat[at] - 1, random.choice(array.ravel())]
        array.flat[at] = random.choice([0, -1, 1, 10**5, 2**31, 2**62, *odd, *near, *near])
        return array
    others = [None, array.T, array.ravel()[1:], array[None], np.zeros((0, 0)), np.array("text")]
    return random.choice([*others, array != 0, np.ones(array.shape) * 1j, np.tile(array, 2)])


class TooSlow(BaseException):
    """No reader's handler may take this for a damaged file."""


def too_slow(*_):
    raise TooSlow(f"more than {SECONDS} s")


def outcome(read, path):
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    try:
        read(path)
    except hz.InputError:
        return "refused"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "read"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="the number of seeds")
    parser.add_argument("--keep", type=Path, help="a folder for the first file of each fault")
    given = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    signal.signal(signal.SIGPROF, too_slow)
    logging.disable()
    counts, faults = Counter(read=0, refused=0, faults=0), set()
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", hz.PrecisionWarning)
        folder = Path(name)
        readers = list(valid_files(folder).items())
        for valid, read in readers:
            read(folder / valid)
        for seed in range(given.first, given.first + given.count):
            valid, read = readers[seed % len(readers)]
            path = folder / f"mutated{Path(valid).suffix}"
            path.write_bytes(mutated(Random(seed), (folder / valid).read_bytes(), path.suffix))
            try:
                counts[outcome(read, path)] += 1
            except (Exception, TooSlow) as error:
                counts["faults"] += 1
                frames = traceback.extract_tb(error.__traceback__)
                last = [frame for frame in frames if "hz_engine" in frame.filename][-1]
                if (fault := (type(error), last.filename, last.lineno)) not in faults:
                    faults.add(fault)
                    print_line(f"seed {seed}, {valid}: {error!r:.150} at {fault[1]}:{fault[2]}")
                    if given.keep:
                        shutil.copy(path, given.keep / f"{seed}{path.suffix}")
    print_line(", ".join(f"{count} {kind}" for kind, count in counts.items()))
    return 1 if faults else 0


def print_line(text):
    sys.stdout.write(f"{text}\n")
    sys.stdout.flush()


if __name__ == "__main__":
    sys.exit(main())
