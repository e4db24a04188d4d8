"""The `VecNormalize` that stands between an environment and an agent."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from hz_engine import limits
from hz_engine.errors import InputError, located
from hz_engine.formats.archives import parsing, payload
from hz_engine.formats.networks.agents import pickles
from hz_engine.formats.networks.agents.spaces import BoxSpace
from hz_engine.formats.networks.graph import kinks
from hz_engine.formats.networks.graph.builder import NetworkBuilder
from hz_engine.formats.networks.graph.signals import Value
from hz_engine.formats.text import read_bytes
from hz_engine.numerics.arrays import Floats

CLASS = "stable_baselines3.common.vec_env.vec_normalize.VecNormalize"
ADVICE = (
    'give the file that VecNormalize.save wrote, with normalizer = "vecnormalize.pkl" in '
    "load_network or the problem file, or with --normalizer; if the agent is to get its inputs "
    "unchanged, say so with normalizer = false, or --normalizer none"
)


@dataclass(frozen=True, eq=False)
class Normalizer:
    #: The mean and the standard deviation of each part of the observation that is normalised.
    statistics: dict[str | None, tuple[Floats, Floats]] = field(default_factory=dict)
    limit: float = np.inf

    @classmethod
    def of(cls, given: Any) -> Self:
        """Take a `VecNormalize`, the path of a saved one, or False for none."""
        if given is False:
            return cls()
        if not isinstance(given, str | os.PathLike):
            return cls._of_object(given)
        content = read_bytes(given, limits.FILE_BYTES)
        with located(given), parsing("saved VecNormalize"):
            return cls._of_object(pickles.parse(payload(content, limits.FILE_BYTES, "normalizer")))

    @classmethod
    def _of_object(cls, given: Any) -> Self:
        name, fields = pickles.attributes(given)
        if name != CLASS:
            raise InputError(
                f"the normalizer is a {name}; expected a VecNormalize, the path of a saved one, "
                "or false"
            )
        if not pickles.array(fields["norm_obs"]):
            return cls()
        moments = fields["obs_rms"]
        if not isinstance(moments, dict):
            moments = {None: moments}
        elif (keys := fields.get("norm_obs_keys")) is not None:
            moments = {key: moments[key] for key in keys if isinstance(key, str)}
        epsilon, statistics = pickles.array(fields["epsilon"]), {}
        for key, each in moments.items():
            own = pickles.attributes(each)[1]
            mean, variance = (pickles.array(own[word]).astype(float) for word in ("mean", "var"))
            statistics[key] = mean, np.sqrt(variance + epsilon)
        return cls(statistics, float(pickles.array(fields["clip_obs"])))

    def inputs(self, builder: NetworkBuilder, spaces: Mapping[str | None, BoxSpace]) -> list[Value]:
        """Return each part of an observation as the policy gets it, in a batch of one."""
        if not self.statistics.keys() <= spaces.keys():
            raise InputError("the normalizer is not for observations with the agent's keys")
        seen: list[Value] = []
        for key, space in spaces.items():
            x: Value = builder.input(name := key or "observation", (1, *space.low.shape))
            if key in self.statistics:
                mean, deviation = self.statistics[key]
                if not mean.shape == deviation.shape == space.low.shape:
                    raise InputError(
                        f"the normalizer is for observations of shape {mean.shape}; "
                        f"the agent's have shape {space.low.shape}"
                    )
                x = builder.standardise(x, mean, deviation, f"VecNormalize of {name!r}")
                x = kinks.clipped(x, -self.limit, self.limit)
            seen.append(x)
        return seen


def check_none_was_used(
    builder: NetworkBuilder,
    last: Any,
    original: Any,
    spaces: Mapping[str | None, BoxSpace],
    *,
    on_policy: bool,
) -> None:
    """Refuse an agent whose `_last_obs` and `_last_original_obs` show a `VecNormalize`.

    An on-policy algorithm sets the second only behind one. The others otherwise keep the
    observation before the last there, so the sign is that the two cannot be of the same space.
    """
    if original is None:
        return
    shows = on_policy
    for key, space in spaces.items() if last is not None and not on_policy else ():
        seen, raw = (
            pickles.array(each if key is None else pickles.mapping(each)[key])
            for each in (last, original)
        )
        inside = [
            each.shape[1:] == space.low.shape and ((space.low <= each) & (each <= space.high)).all()
            for each in (seen, raw)
        ]
        shows |= seen.dtype != raw.dtype or seen.shape != raw.shape or inside == [False, True]
    if shows:
        raise InputError(f"it was trained behind a VecNormalize, which it does not hold; {ADVICE}")
    builder.notes.append(
        "It is assumed that no VecNormalize was used, which an off-policy agent does not always "
        "show. If one was, give it as `normalizer`."
    )
