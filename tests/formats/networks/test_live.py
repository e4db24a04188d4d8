import numpy as np
import pytest

from hz_engine.errors import InputError
from hz_engine.formats.networks import load_network

X = np.random.default_rng(0).normal(0, 3, (40, 3))


@pytest.mark.filterwarnings("ignore:Stochastic Optimizer")
def test_scikit_learn():
    regressor = pytest.importorskip("sklearn.neural_network").MLPRegressor
    model = regressor(hidden_layer_sizes=(5, 4), max_iter=3, random_state=0)
    with pytest.raises(InputError, match="call fit"):
        load_network(model)
    model.fit(X, X[:, :2])
    np.testing.assert_allclose(load_network(model)(X), model.predict(X), atol=1e-12)
    with pytest.raises(InputError, match=r"layer 1.*'tanh'"):
        load_network(model.set_params(activation="tanh"))


def test_torch():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    nn, x = torch.nn, torch.tensor(X)
    inner = nn.Sequential(nn.Linear(5, 5, bias=False), nn.PReLU(5), nn.Dropout(), nn.ReLU6())
    model = nn.Sequential(nn.Linear(3, 5), nn.BatchNorm1d(5), nn.LeakyReLU(0.2), inner, inner)
    model.extend([nn.Linear(5, 2), nn.Hardtanh(-0.4, 0.3)]).double()(x)
    with pytest.raises(InputError, match=r"layer 1 \(BatchNorm1d\).*training mode"):
        load_network(model)
    np.testing.assert_allclose(load_network(model.eval())(X), model(x).detach(), atol=1e-12)

    class Doubled(nn.Sequential):
        def forward(self, x):
            return 2 * super().forward(x)

    hooked = nn.Linear(3, 1)
    hooked.register_forward_hook(lambda module, x, y: -y)
    for refused, message in (
        (nn.Sequential(nn.Linear(3, 1), nn.Tanh()), r"layer 1 \(Tanh\)"),
        (Doubled(nn.Linear(3, 1)), "forward method of its own"),
        (nn.Sequential(hooked), "hook"),
    ):
        with pytest.raises(InputError, match=message):
            load_network(refused)
