from hz_engine.testing.conformance import BackendConformance


class TestHighs(BackendConformance):
    backend = "highs"


class TestScip(BackendConformance):
    backend = "scip"


class TestGurobi(BackendConformance):
    backend = "gurobi"


class TestCbc(BackendConformance):
    backend = "cbc"
