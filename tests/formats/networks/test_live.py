import numpy as np
import pytest

from hz_engine.errors import InputError
from hz_engine.formats.networks import load_network
from hz_engine.formats.networks.live.comparison import check_against
from hz_engine.model.network import Network

X = np.random.default_rng(0).normal(0, 3, (40, 3))


@pytest.mark.filterwarnings("ignore:Stochastic Optimizer")
def test_scikit_learn():
    regressor = pytest.importorskip("sklearn.neural_network").MLPRegressor
    model = regressor(hidden_layer_sizes=(5, 4), max_iter=3, random_state=0)
    with pytest.raises(InputError, match="call fit"):
        load_network(model)
    model.fit(X, X[:, :2])
    np.testing.assert_allclose(load_network(model)(X), model.predict(X), atol=1e-12)
    for name in ("tanh", "logistic"):
        model.set_params(activation=name).fit(X, X[:, :2])
        np.testing.assert_allclose(load_network(model)(X), model.predict(X), atol=1e-12)


@pytest.mark.filterwarnings("ignore:Stochastic Optimizer")
def test_pipelines_agree_with_their_own_predictions():
    pytest.importorskip("sklearn")
    from sklearn import preprocessing as steps
    from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
    from sklearn.decomposition import PCA
    from sklearn.impute import SimpleImputer
    from sklearn.linear_model import Ridge
    from sklearn.neural_network import MLPRegressor
    from sklearn.pipeline import make_pipeline

    def perceptron():
        return MLPRegressor(hidden_layer_sizes=(4,), max_iter=3, random_state=0)

    columns = [("a", steps.MinMaxScaler(), [2]), ("b", "drop", [1])]
    for step in (
        steps.StandardScaler(),
        steps.StandardScaler(with_mean=False),
        steps.MinMaxScaler((-2, 3), clip=True),
        steps.MaxAbsScaler(),
        steps.RobustScaler(),
        PCA(2, whiten=True),
        SimpleImputer(),
        ColumnTransformer(columns, remainder="passthrough", transformer_weights={"a": 2}),
    ):
        for last in (
            Ridge(),
            TransformedTargetRegressor(perceptron(), transformer=steps.MinMaxScaler()),
        ):
            model = make_pipeline("passthrough", step, last).fit(X + 1, X[:, :2])
            np.testing.assert_allclose(load_network(model)(3 * X), model.predict(3 * X), atol=1e-10)

    class Shifted(steps.StandardScaler):
        pass

    for step, message in (
        (steps.Normalizer(), r"'normalizer' \(Normalizer\): not supported"),
        (steps.FunctionTransformer(np.tanh), "FunctionTransformer"),
        (SimpleImputer(missing_values=0), "SimpleImputer"),
        (Shifted(), "custom class"),
    ):
        with pytest.raises(InputError, match=message):
            load_network(make_pipeline(step, perceptron()).fit(X, X[:, 0]))
    with pytest.raises(InputError, match="call fit"):
        load_network(make_pipeline(steps.StandardScaler(), perceptron()))


def test_a_reading_that_is_not_the_model_is_refused():
    net = Network([[[1.0, 2.0]]], [[0.5]])
    check_against(net, [(1, 2)], lambda parts: [np.float32(parts[0] @ [1, 2] + 0.5)])
    with pytest.raises(InputError, match="at a test point the model gives"):
        check_against(net, [(1, 2)], lambda parts: [parts[0] @ [1, 2] + 0.51])
