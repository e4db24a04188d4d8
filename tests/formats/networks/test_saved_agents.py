"""The files of Stable-Baselines3, which are read with neither it nor torch."""

import base64
import json
import pickle
import shutil
import subprocess
import sys
import zipfile
from collections import OrderedDict
from pathlib import Path
from random import Random

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.formats.networks.agents import pickles

HERE = Path(__file__).parent / "saved_agents"
EXPECTED = json.loads((HERE / "expected.json").read_text())
POINTS = np.array(EXPECTED.pop("points"))


def changed(folder, name="ppo", weights=None, **settings):
    """Return a copy of an agent with other settings, of which bytes stand for a pickle."""
    with zipfile.ZipFile(HERE / f"{name}.zip") as archive:
        data, own = json.loads(archive.read("data")), archive.read("policy.pth")
    for key, value in settings.items():
        is_pickle = isinstance(value, bytes)
        data[key] = {":serialized:": base64.b64encode(value).decode()} if is_pickle else value
    with zipfile.ZipFile(path := folder / "agent.zip", "w") as archive:
        archive.writestr("data", json.dumps({k: v for k, v in data.items() if v != "left out"}))
        archive.writestr("policy.pth", weights or own)
    return path


def option(key, module, name):
    """Return the pickle of {key: module.name}."""
    return b"}\x8c%c%sc%s\n%s\ns." % (len(key), key, module, name)


@pytest.mark.parametrize("name", EXPECTED)
def test_an_agent_is_its_deterministic_predict(name):
    statistics = HERE / f"{name}.pkl" if "normalised" in name else None
    net, expected = hz.load_network(HERE / f"{name}.zip", normalizer=statistics), EXPECTED[name]
    assert len(np.unique(expected, axis=0)) > (1 if np.ndim(expected) == 1 else 3)
    if np.ndim(expected) == 1:
        assert net(POINTS).argmax(axis=1).tolist() == expected
        assert 'select = "argmax"' in net.describe()
    else:
        np.testing.assert_allclose(net(POINTS), expected, atol=2e-5)


@pytest.mark.parametrize("name", ["ppo-normalised", "td3-normalised"])
def test_a_normaliser_that_the_file_shows_must_be_given_or_denied(name):
    with pytest.raises(hz.InputError, match="trained behind a VecNormalize"):
        hz.load_network(HERE / f"{name}.zip")
    bare = hz.load_network(HERE / f"{name}.zip", normalizer=False)
    assert not np.allclose(bare(POINTS), EXPECTED[name], atol=0.01)


def test_an_off_policy_agent_says_that_no_normaliser_is_assumed():
    assert "no VecNormalize" in hz.load_network(HERE / "sac.zip").describe()
    assert "VecNormalize" not in hz.load_network(HERE / "ppo.zip").describe()


@pytest.mark.parametrize(
    ("source", "normalizer", "message"),
    [
        (HERE / "ppo.zip", HERE / "td3-normalised.pkl", "agent's keys"),
        (HERE / "ppo.zip", HERE / "expected.json", "not a saved VecNormalize"),
        (HERE / "ppo.zip", HERE / "absent.pkl", "no such file"),
        (HERE / "ppo.zip", True, "expected a VecNormalize"),
        (hz.Network([[[1]]], [[0]]), False, "leave it out"),
    ],
)
def test_a_wrong_normaliser_is_refused(source, normalizer, message):
    with pytest.raises(hz.InputError, match=message):
        hz.load_network(source, normalizer=normalizer)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"policy_class": b"cmine\nActorCriticPolicy\n."}, "its policy is mine.Actor"),
        ({"policy_class": b"cstable_baselines3.sac.policies\nSACPolicy\n."}, "no known layer"),
        ({"policy_kwargs": option(b"activation_fn", b"mine", b"ReLU")}, "activation is mine.ReLU"),
        ({"policy_kwargs": option(b"features_extractor_class", b"mine", b"E")}, "extractor is"),
        ({"policy_kwargs": {"gain": 2}}, "'gain', which is not read"),
        ({"policy_kwargs": {"squash_output": True}}, "without use_sde"),
        ({"policy_kwargs": "left out"}, "policy_kwargs: it was left out"),
        ({"_last_original_obs": "left out"}, "it was left out"),
        ({"action_space": b"cgymnasium.spaces.x\nMultiBinary\n)\x81."}, "is a MultiBinary"),
        ({"observation_space": b"cgymnasium.spaces.x\nDiscrete\n)\x81."}, "is a Discrete"),
        ({"weights": b"\x80\x02}."}, "before 1.6"),
    ],
)
def test_what_would_take_a_guess_is_refused(tmp_path, settings, message):
    with pytest.raises(hz.InputError, match=message):
        hz.load_network(changed(tmp_path, **settings))


def test_nothing_that_a_pickle_names_is_called(tmp_path):
    class Maker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "made",)

    (tmp_path / "statistics.pkl").write_bytes(content := pickle.dumps(Maker()))
    for key in ("policy_class", "policy_kwargs", "action_space", "_last_original_obs"):
        with pytest.raises(hz.InputError):
            hz.load_network(changed(tmp_path, **{key: content}))
    with pytest.raises(hz.InputError):
        hz.load_network(HERE / "ppo.zip", normalizer=tmp_path / "statistics.pkl")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("protocol", [3, 4, 5])
def test_pickled_data_is_read_as_it_was(protocol):
    table = np.arange(6.0).reshape(2, 3)
    arrays = [table, table.T, table[:, ::2], table.astype(">f4"), np.int64(7), table > 2]
    plain = {"a": [1, -(2**70), 0.5, None, True], 3: ("é", b"x", (), (1, 2, 3, 4))}
    read = pickles.parse(pickle.dumps([plain, OrderedDict(b=1, a=2), arrays], protocol))
    assert read[0] == plain
    assert list(pickles.mapping(read[1]).items()) == [("b", 1), ("a", 2)]
    for found, given in zip(read[2], arrays, strict=True):
        np.testing.assert_array_equal(pickles.array(found), given)


def test_a_damaged_pickle_is_read_or_refused(tmp_path):
    content, random, refused = (HERE / "ppo-normalised.pkl").read_bytes(), Random(0), 0
    for _ in range(60):
        damaged = bytearray(content)
        damaged[random.randrange(len(content))] = random.randrange(256)
        (tmp_path / "damaged.pkl").write_bytes(damaged)
        try:
            hz.load_network(HERE / "ppo.zip", normalizer=tmp_path / "damaged.pkl")
        except hz.InputError:
            refused += 1
    assert 5 < refused < 55


def test_a_problem_file_names_the_agent_and_its_normaliser(tmp_path):
    for suffix in ("zip", "pkl"):
        shutil.copy(HERE / f"ppo-normalised.{suffix}", tmp_path / f"agent.{suffix}")
    (tmp_path / "loop.toml").write_text(
        """horizon = 1
        plant = { A = [[0, 0, 0], [0, 0, 0], [0, 0, 0]], B = [[1, 0], [0, 1], [0, 0]] }
        controller = { network = "agent.zip", normalizer = "agent.pkl" }
        sets = { initial = { lower = -9, upper = 9 }, goal = { lower = -1.1, upper = 3.1 } }"""
    )
    problem = hz.load_problem(tmp_path / "loop.toml")
    np.testing.assert_allclose(
        problem.system.step(POINTS)[:, :2], EXPECTED["ppo-normalised"], atol=2e-5
    )
    assert hz.verify(problem).verdict == "safe"


def test_inspect_needs_none_of_the_libraries():
    blocked = "dict.fromkeys(['torch', 'stable_baselines3', 'gymnasium', 'cloudpickle'])"
    code = f"import sys; sys.modules |= {blocked}; from hz_engine.cli import main; main()"
    words = ["inspect", "ppo-normalised.zip", "--normalizer", "ppo-normalised.pkl"]
    run = subprocess.run(
        [sys.executable, "-c", code, *words], cwd=HERE, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "VecNormalize" in run.stdout and "elu" in run.stdout
