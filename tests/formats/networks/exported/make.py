"""Write the files in this folder, with the outputs that PyTorch and Keras give for them.

Needs torch (2.13.0 made these), onnxscript and keras (3.16.0), which the tests do not.
"""

import json
import os
import sys
from pathlib import Path

os.environ["KERAS_BACKEND"] = "torch"

import keras
import numpy as np
import onnx
import torch
from keras import layers
from torch import nn

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent))

import keras_models  # noqa: E402

POINTS = np.random.default_rng(0).normal(0, 4, (12, 3)).round(2).astype(np.float32)


class Residual(nn.Module):
    """Learned dynamics as people write them: normalised, sliced, clamped and added to x."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, 5), nn.ReLU(), nn.Linear(5, 3))
        self.register_buffer("mean", torch.randn(3))
        self.register_buffer("limit", torch.rand(3) + 0.2)

    def forward(self, x):
        z = ((x - self.mean) / 2.5).view(x.size(0), -1)
        z = torch.cat([z, z[:, :1].abs()], dim=1)
        return x + 0.1 * torch.clamp(self.body(z), -self.limit, self.limit)


class Branched(nn.Module):
    """A picture made of the input, pooled; then splits, maxima and writes in place."""

    def __init__(self):
        super().__init__()
        self.spread, self.head = nn.Linear(3, 16), nn.Linear(8, 4)
        self.image = nn.Sequential(
            *(nn.Upsample(scale_factor=2), nn.Conv2d(1, 2, 3, padding=1, padding_mode="reflect")),
            *(nn.ReLU(), nn.MaxPool2d(2), nn.AvgPool2d(2), nn.Flatten()),
        )
        self.log_scale = nn.Parameter(torch.randn(2))

    def forward(self, x):
        a, b = self.head(self.image(self.spread(x).view(-1, 1, 4, 4))).chunk(2, dim=1)
        h = torch.maximum(a, b) * self.log_scale.exp()
        h[:, 0] += x.amin(1)
        return torch.where(h > 0, h, 0.2 * h) + x.mean(1, keepdim=True)


def export_torch():
    torch.manual_seed(0)
    plain = nn.Sequential(nn.Linear(3, 20), nn.ReLU(), nn.Linear(20, 20), nn.ReLU())
    plain.append(nn.Linear(20, 2))
    mixed = nn.Sequential(
        *(nn.Flatten(), nn.Linear(3, 5), nn.BatchNorm1d(5), nn.LeakyReLU(0.1), nn.Dropout()),
        *(nn.Linear(5, 4, bias=False), nn.PReLU(4), nn.Linear(4, 4), nn.ReLU6()),
        *(nn.Linear(4, 2), nn.Hardtanh(-0.3, 0.4)),
    )
    for parameter in mixed.parameters():
        nn.init.normal_(parameter, std=0.6)
    mixed(torch.randn(8, 3))  # Moves the running statistics.
    for name, model, shape in (
        ("plain", plain, (1, 3)),
        ("vector", plain, (3,)),
        ("mixed", mixed, (4, 3)),
        ("residual", Residual(), (1, 3)),
        ("branched", Branched(), (1, 3)),
    ):
        for exporter in ("dynamo", "legacy"):
            path = HERE / f"{name}-{exporter}.onnx"
            options = {"dynamo": exporter == "dynamo", "external_data": name == "plain"}
            torch.onnx.export(model.eval(), (torch.zeros(shape),), path, verbose=False, **options)
            # The exporter records stack traces, with the paths of the machine it ran on.
            saved = onnx.load(path, load_external_data=False)
            for node in saved.graph.node:
                node.ClearField("metadata_props")
            path.write_bytes(saved.SerializeToString())
            yield path.name, model(torch.tensor(POINTS))


def export_keras():
    keras.utils.set_random_seed(0)
    adapted = layers.Normalization()
    adapted.adapt(POINTS)
    # The names run against the order, and against the numbers that Keras gives the groups.
    sequential = keras.Sequential([keras.Input((3,)), adapted])
    for k in range(11, 0, -1):
        sequential.add(layers.Dense(3, "relu" if k == 9 else None, name=f"dense_{k}"))
    x = entry = keras.Input((3,))
    for layer in (
        layers.Normalization(mean=[1, 2, 3], variance=[1, 4, 9]),
        layers.Dense(4, "leaky_relu"),
        layers.BatchNormalization(center=False),
        layers.PReLU(),
        layers.Dense(4, layers.LeakyReLU(0.1), use_bias=False),
        layers.ReLU(0.5, 0.1),
        layers.Rescaling(2.0, 1.0),
        layers.Dropout(0.1),
        keras.Sequential([layers.Dense(3), layers.LeakyReLU(), layers.Dense(2)]),
    ):
        x = layer(x)
    functional = keras.Model(entry, x)
    rng = np.random.default_rng(1)
    for name, model in (("sequential", sequential), ("functional", functional)):
        for weight in model.weights:
            if weight.name in ("bias", "gamma", "alpha", "moving_mean", "moving_variance"):
                weight.assign(rng.uniform(0.1, 1, weight.shape))
        for suffix in (".keras", ".h5"):
            model.save(HERE / f"{name}{suffix}")
            yield f"{name}{suffix}", model(POINTS)
    for build in keras_models.MODELS:
        model = keras_models.seeded(build)
        model.save(HERE / (name := f"{build.__name__}.keras"))
        yield name, keras_models.own_output(model, POINTS)


if __name__ == "__main__":
    outputs = {name: y.tolist() for name, y in (*export_torch(), *export_keras())}
    expected = {"inputs": POINTS.tolist(), "outputs": outputs}
    (HERE / "expected.json").write_text(json.dumps(expected) + "\n")
