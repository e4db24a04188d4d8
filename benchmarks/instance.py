"""Decide one VNN-LIB instance with any release: `python instance.py NETWORK PROPERTY SECONDS`."""

import os
import sys

if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import hz_engine as hz

    network, question = hz.load_network(sys.argv[1]), hz.load_vnnlib(sys.argv[2])
    result = hz.verify_network(network, question, time_limit=float(sys.argv[3]))
    print(result.answer.value, result.seconds)
