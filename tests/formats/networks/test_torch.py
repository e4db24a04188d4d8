import numpy as np
import pytest

from hz_engine.errors import InputError
from hz_engine.formats.networks import load_network

torch = pytest.importorskip("torch", reason="PyTorch is not installed")
nn, F = torch.nn, torch.nn.functional


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


class Calls(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, *x):
        return self.function(*x, *self.layers)


def check(model, *shapes, **options):
    net = load_network(model.double().eval(), **options)
    for _ in range(10):
        x = [3 * torch.randn(1, *shape, dtype=torch.float64) for shape in shapes]
        read = net(np.concatenate(x, axis=None))
        np.testing.assert_allclose(read, model(*x).detach().ravel(), atol=1e-10)
    return net


def test_smooth_activations():
    kinds = [nn.Tanh(), nn.Sigmoid(), nn.Softplus(0.5, 500), nn.Softsign(), nn.ELU(0.7), nn.SELU()]
    kinds += [nn.CELU(2), nn.GELU(), nn.GELU("tanh"), nn.SiLU(), nn.Hardswish(), nn.Mish()]
    kinds += [nn.LogSigmoid(), nn.Tanhshrink(), lambda h: h * torch.sigmoid(1.702 * h)]
    model = Calls(lambda x, f: torch.cat([kind(f(x)) for kind in kinds], 1), nn.Linear(2, 3))
    assert check(model, (2,)).n_smooth == 3 * len(kinds)


def test_products_functions_and_normalisation():
    kinds = [nn.Softmax(1), nn.LogSoftmax(1), nn.LayerNorm(4).double(), nn.RMSNorm(4).double()]
    kinds += [nn.GroupNorm(2, 4).double(), F.normalize, torch.sin, torch.atan, torch.square]
    kinds += [lambda h: h * h.flip(1) / (1 + h**2), lambda h: (h.exp() + 1).log().sqrt()]
    kinds += [lambda h: h.var(1, keepdim=True), lambda h: h.logsumexp(1, True), lambda h: h @ h.T]
    kinds += [lambda h: h.norm(3, 1, True), lambda h: h.prod(1, True), lambda h: 2**h]
    kinds += [lambda h: torch.atan2(h, h.flip(1)), lambda h: h + torch.ones_like(h.floor())]
    check(Calls(lambda x, f: torch.cat([kind(f(x)) for kind in kinds], 1), nn.Linear(2, 4)), (2,))


@pytest.mark.parametrize("kind", [nn.GRU, nn.LSTM])
def test_recurrent_layers(kind):
    model = Calls(lambda x, f: f(x)[0], kind(2, 3, batch_first=True))
    check(model, (3, 2), input_shape=(3, 2))
    assert load_network(model.float(), input_shape=(3, 2)).n_outputs == 9


def test_a_last_argmax_is_read_as_its_scores():
    model = Calls(lambda x, f: f(x).softmax(1).argmax(1).squeeze(), nn.Linear(2, 3))
    net = load_network(model)
    assert net([0, 0]) == pytest.approx(model.layers[0].bias.tolist())
    assert "argmax" in net.notes[0]


@pytest.mark.parametrize("options", [{}, {"lower": 0.1, "upper": 0.6, "inplace": True}])
def test_rrelu_is_random_only_in_training_mode(options):
    model = nn.Sequential(nn.Linear(2, 3), nn.RReLU(**options))
    with pytest.raises(InputError, match=r"layer 1 \(RReLU\).*random; call model.eval"):
        load_network(model)
    assert check(model, (2,)).n_neurons == 3


def test_a_sequential_model_keeps_its_layers():
    inner = nn.Sequential(nn.Linear(5, 5, bias=False), nn.PReLU(5), nn.Dropout(), nn.ReLU6())
    model = nn.Sequential(nn.Linear(3, 5), nn.BatchNorm1d(5), nn.LeakyReLU(0.2), inner, inner)
    model.extend([nn.Linear(5, 2), nn.Hardtanh(-0.4, 0.3)])(torch.randn(9, 3))
    with pytest.raises(InputError, match=r"layer 1 \(BatchNorm1d\).*training mode"):
        load_network(model)
    net = check(model, (3,))
    assert [b.size for b in net.biases] == [5, 5, 5, 5, 5, 2]
    assert net.notes[0].startswith("Layer 1 (BatchNorm1d)")


def test_a_forward_of_its_own():
    def forward(x, a, b):
        position, speed = x.split([3, 2], dim=1)
        h = torch.maximum(a(position), b(speed).relu_()) - 0.5 * F.relu6(x[:, :4].flip(1))
        h[:, 1] += F.hardsigmoid(h[:, 0]) / 3
        h[:, [0, 2]] = torch.clamp(h[:, 2:], min=-speed.abs(), max=torch.ones_like(speed))
        h = torch.where(h > 0, h, 0.1 * h).cumsum(1) * torch.arange(4).exp()
        h = h + h * (h < 0) + (h > 1).double() * (h - 1)
        parts = [h.max(1).values, h.amin(1), 2 - h.mean(1), torch.einsum("bi,i->b", h, a.bias)]
        parts += [h.norm(p=1, dim=1), F.threshold(h, 0.2, 0.2).unfold(1, 2, 1)[:, 1, 1]]
        return torch.stack(parts, 1)

    check(Calls(forward, nn.Linear(3, 4), nn.Linear(2, 4)), (5,))


@pytest.mark.parametrize(
    ("layers", "shape"),
    [
        (
            lambda: [
                *(nn.Conv2d(2, 4, 3, padding=1, padding_mode="reflect", groups=2), nn.ReLU()),
                *(nn.BatchNorm2d(4), nn.MaxPool2d(3, 2, 1, ceil_mode=True)),
                *(nn.ConvTranspose2d(4, 2, 3, 2, 1, 1), nn.AvgPool2d(3, 2, 1, ceil_mode=True)),
                *(nn.Upsample(scale_factor=2, mode="bilinear"), nn.AdaptiveMaxPool2d(3)),
                *(nn.Upsample(scale_factor=2), nn.AdaptiveAvgPool2d(4), nn.PReLU(2)),
            ],
            (2, 6, 7),
        ),
        (
            lambda: [
                *(nn.Conv1d(2, 3, 2, padding="same", dilation=3), nn.MaxPool1d(2)),
                *(nn.ConstantPad1d((1, 2), 0.5), nn.AvgPool1d(2, 1), nn.Linear(6, 2), nn.Flatten()),
            ],
            (2, 8),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_convolutions_and_pooling(layers, shape):
    model = nn.Sequential(*layers()).eval()
    check(model, shape, input_shape=shape)


@pytest.mark.parametrize("seed", range(6))
def test_random_graphs(seed):
    rng = np.random.default_rng(seed)
    merges = torch.add, torch.sub, torch.maximum, torch.minimum, lambda a, b: a.lerp(b, 0.3)
    kinks = F.relu, F.leaky_relu, F.hardtanh, torch.abs, lambda h: h.roll(1, 1)
    plan = [
        (merges[rng.integers(5)], kinks[rng.integers(5)], rng.integers(k + 1)) for k in range(6)
    ]

    def forward(x, *layers):
        tensors = [x]
        for layer, (merge, kink, earlier) in zip(layers, plan, strict=True):
            tensors.append(merge(kink(layer(tensors[-1])), tensors[earlier]))
        return tensors[-1]

    check(Calls(forward, *(nn.Linear(3, 3) for _ in plan)), (3,))


def test_several_inputs_and_outputs():
    def policy(state, goal, body):
        mean = body(torch.cat([state, goal], 1))
        law = torch.distributions.Normal(mean, body.bias.exp())
        return {"sample": law.rsample(), "mean": law.mean, "odds": law.log_prob(goal)}

    model = Calls(policy, nn.Linear(3, 2))
    with pytest.raises(InputError, match="input_shape"):
        load_network(model)
    with pytest.raises(InputError, match=r"'sample' cannot be read.*random.*'mean' \(1\)"):
        load_network(model, input_shape=[(2,), (1,)])
    net = load_network(model, input_shape=[(2,), (1,)], outputs=["mean"])
    expected = model.layers[0](torch.tensor([1.0, 2, 3])).detach()
    np.testing.assert_allclose(net([1, 2, 3]), expected, atol=1e-6)
    odds = load_network(model, input_shape=[(2,), (1,)], outputs=["odds"])
    expected = model(torch.tensor([[1.0, 2]]), torch.tensor([[3.0]]))["odds"].detach()
    np.testing.assert_allclose(odds([[1, 2, 3]]), expected, atol=1e-5)


def test_hooks_changed_calls_and_parametrisations_count():
    class Negating(nn.Module):
        def __call__(self, x):
            return -super().__call__(x)

    class Negated(nn.Linear, Negating):
        pass

    hooked = nn.Linear(2, 2)
    hooked.register_forward_hook(lambda module, x, y: y.abs())
    hooked.register_forward_pre_hook(lambda module, x: x[0] + 1)
    check(
        nn.Sequential(
            Negated(3, 2), hooked, nn.utils.parametrizations.weight_norm(nn.Linear(2, 1))
        ),
        (3,),
    )
    with (
        nn.modules.module.register_module_forward_hook(lambda module, x, y: 2 * y),
        pytest.raises(InputError, match="hook on all modules"),
    ):
        load_network(nn.Linear(3, 2))


class Counting(nn.Linear):
    def __init__(self):
        super().__init__(2, 2)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        return super().forward(x) + self.calls


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: Calls(lambda x, f: f(x).digamma(), nn.Linear(2, 1)), "digamma"),
        (lambda: nn.Linear(2, 1).half(), "float16"),
        (lambda: Calls(lambda x, f: f(x).bfloat16().float(), nn.Linear(2, 1)), "bfloat16"),
        (lambda: Calls(lambda x, f: f(x).int() * 1.0, nn.Linear(2, 1)), "int32"),
        (lambda: Calls(torch.autocast("cpu")(lambda x, f: f(x)), nn.Linear(2, 1)), "bfloat16"),
        (lambda: Calls(lambda x, f: F.dropout(f(x)), nn.Linear(2, 1)), "random"),
        (lambda: Calls(lambda x, f: f(x) if x.sum() < 1e9 else -f(x), nn.Linear(2, 1)), "branches"),
        (lambda: Calls(lambda x, f: F.threshold(f(x), 1, 0), nn.Linear(2, 1)), "jump"),
        (lambda: Calls(lambda x, f: x * (f(x) > 0), nn.Linear(2, 1)), "jump"),
        (lambda: Calls(lambda x, f: f(x[:, :2]), nn.Linear(2, 1)), "several widths"),
        (Counting, "changes 'calls'"),
    ],
)
def test_what_is_no_fixed_map_of_known_operators_is_refused(model, message):
    model = model().eval()
    with pytest.raises(InputError, match=message):
        load_network(model)
    assert not any(buffer.any() for buffer in model.buffers())


class Scripted(nn.Module):
    """It does one of the things that a record of a single call would miss, or none."""

    def __init__(self, kind):
        super().__init__()
        self.kind, self.layer = kind, nn.Linear(2, 2)
        self.register_buffer("memory", torch.zeros(1, 2))

    def forward(self, x):
        for _ in range(2):
            x = F.elu(self.layer(x))
        if self.kind == "branch" and x.sum() > 1e6:
            return -x
        if self.kind == "equal" and torch.equal(x, self.memory):
            return -x
        if self.kind == "number":
            return x * float(x.sum() < 1e6)
        if self.kind == "memory":
            self.memory[:] = self.memory + 1e-9 * x
        return x + self.memory


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = 0

    def forward(self, x):
        self.calls += 1
        return x if self.calls < 1000 else -x


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_is_read_as_its_module(tmp_path):
    torch.jit.script(Scripted("plain")).save(tmp_path / "policy.pt")
    check(torch.jit.load(tmp_path / "policy.pt"), (2,))
    layers = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh()).eval()
    check(nn.Sequential(torch.jit.trace(layers, torch.zeros(1, 3)), nn.Linear(4, 1)), (3,))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("kind", ["branch", "equal", "number", "memory", "count", "dropout"])
def test_torchscript_that_is_no_fixed_graph_is_refused(kind):
    model = {"count": Counting(), "dropout": nn.Dropout(1e-9)}.get(kind, Scripted(kind))
    with pytest.raises(InputError, match=r"cannot follow|no fixed map|random"):
        load_network(torch.jit.script(model), input_shape=2)
