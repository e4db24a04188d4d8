"""Keras models with branches, shared layers, functions and convolutions."""

import keras
import numpy as np
from keras import layers, ops


def branched():
    state, goal = keras.Input((2,), name="state"), keras.Input((1,), name="goal")
    entry = keras.Input((3,))
    block = keras.Model(entry, layers.Add()([entry, layers.Dense(3, "hard_sigmoid")(entry)]))
    shared, tail = layers.Dense(3, "relu"), keras.Sequential([layers.Dense(3, "soft_shrink")])
    x = layers.Concatenate()([state, layers.Rescaling(np.array([2.0]), np.array([1.0]))(goal)])
    h = shared(tail(block(shared(x))))
    h = layers.Average()([layers.Maximum()([h, x, tail(h)]), layers.Subtract()([h, x])])
    return keras.Model([state, goal], [block(h), layers.Dense(1, name="value")(h)])


def functions():
    x = keras.Input((3,))
    h = layers.Dense(4)(ops.abs(x[:, 1:2]) / 2 + x)
    a, b = ops.split(layers.Add()([h, ops.relu(1 - h)]), 2, axis=1)
    h = ops.concatenate([ops.clip(a, -0.5, 1.0), ops.minimum(a, b) * np.array([2.0, -1.0])], axis=1)
    y = ops.stack([ops.max(h, axis=1), ops.mean(h, axis=1), -h[..., 0]], axis=1)
    return keras.Model(x, ops.leaky_relu(y, 0.3))


def convolutional():
    return keras.Sequential(
        [
            *(keras.Input((3,)), layers.Dense(24), layers.Reshape((3, 4, 2))),
            layers.Conv2DTranspose(2, (3, 2), strides=2, padding="same"),
            layers.Conv2D(4, (2, 3), padding="same", groups=2, activation="relu"),
            *(layers.MaxPooling2D(3, 2, padding="same"), layers.BatchNormalization(axis=1)),
            *(layers.ZeroPadding2D(((1, 0), (2, 1))), layers.UpSampling2D((2, 1))),
            layers.DepthwiseConv2D(2, depth_multiplier=2, dilation_rate=2),
            *(layers.PReLU(shared_axes=[1, 2]), layers.Cropping2D((1, 0))),
            *(layers.SeparableConv2D(3, 2, depth_multiplier=2), layers.SpatialDropout2D(0.5)),
            layers.AveragePooling2D(2, 1, data_format="channels_first"),
            *(layers.Reshape((-1, 2)), layers.Conv1D(3, 2, padding="causal", dilation_rate=2)),
            *(layers.Conv1DTranspose(2, 2, strides=3), layers.Permute((2, 1)), layers.Dense(3)),
            *(layers.GlobalAveragePooling1D(), layers.RepeatVector(2), layers.Dense(4)),
            layers.Flatten(data_format="channels_first"),
        ]
    )


def recurrent():
    x = keras.Input((3,))
    series = layers.Reshape((3, 1))(x)
    series, h, c = layers.LSTM(2, return_sequences=True, return_state=True)(series)
    ends = [
        layers.LSTM(2, go_backwards=True)(series, initial_state=[c, h]),
        layers.GRU(2)(series),
        layers.GRU(2, reset_after=False, use_bias=False)(series, initial_state=h),
        layers.SimpleRNN(2, activation="relu")(series),
    ]
    return keras.Model(x, layers.Concatenate()(ends))


def products():
    x, ops = keras.Input((3,)), keras.ops
    h = layers.LayerNormalization()(layers.Dense(3)(x))
    ends = [
        layers.Multiply()([h, x]) / ops.sqrt(ops.square(h) + 1),
        ops.power(ops.sin(h), 3) + ops.log(ops.cosh(h)) + ops.log_softmax(h),
        layers.Softmax()(h) + layers.Dense(3, activation="softmax")(h),
    ]
    return keras.Model(x, layers.Concatenate()(ends))


def seeded(build):
    keras.utils.set_random_seed(0)
    model, rng = build(), np.random.default_rng(0)
    for weight in model.weights:
        if "kernel" not in weight.name:
            weight.assign(rng.uniform(0.1, 1, weight.shape))
    return model


def own_output(model, points):
    ends = np.cumsum([entry.shape[1] for entry in model.inputs])[:-1]
    y = model.predict_on_batch(np.split(points, ends, axis=1) if ends.size else points)
    return np.hstack(y) if isinstance(y, list) else y


MODELS = branched, functions, convolutional, recurrent, products
