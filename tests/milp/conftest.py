import pytest


@pytest.fixture(params=["highs", "scip", "gurobi", "cbc"])
def backend(request):
    return request.param
