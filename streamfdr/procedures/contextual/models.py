"""A learner as a JSON file that later releases read."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from streamfdr.errors import ConfigError
from streamfdr.events import MAX_FEATURES
from streamfdr.ledger.account import Floats
from streamfdr.procedures.contextual import files, scores
from streamfdr.procedures.contextual.learner import COUNT, PARAMETERS, Learner
from streamfdr.procedures.params import Params

FORMAT = "streamfdr-model"
VERSION = 1
VALID = "a file that `replay --save-model` wrote, or null"
REMEDY = "Restore a good copy, or save one again with `replay --save-model`."

Knot = Annotated[float, Meta(ge=-scores.HUGE, le=scores.HUGE)]
# Learning stays far inside these bounds, and inside them no sum can overflow.
Parameter = Annotated[float, Meta(ge=-1e9, le=1e9)]
Average = Annotated[float, Meta(ge=-1e100, le=1e100)]


class Model(Struct, forbid_unknown_fields=True):
    """The content of a model file.

    Under `default`, `parameters` has 16 output weights, 16 forecast weights, the forecast's bias,
    and then 16 hidden weights for each feature and for the bias. `averages` has each parameter's
    mean squared gradient; the mean nearness, cost and strength; and the weights' scale.

    Under `mlp`, `parameters` go by layer, unit and input, with each unit's bias last. `averages`
    has Adam's first moments, its second, and the powers of its two betas.

    `checksum` is the SHA-256 of the fields from `count` to `averages`, in order, as little-endian
    doubles, with −0 as 0.
    """

    format: str
    version: int
    learner: Literal["default", "mlp"]
    features: Annotated[int, Meta(ge=1, le=MAX_FEATURES)]
    names: list[str] | None  # of the features, if they had any
    count: Annotated[int, Meta(ge=0, le=2**53)]  # of the tests learnt from
    knots: list[tuple[Knot, Knot, Knot, Knot, Knot]]  # each feature's five quantiles
    knot_updates: list[Annotated[int, Meta(ge=0, le=int(scores.MEMORY))]]  # how often they moved
    parameters: list[Parameter]
    averages: list[Average]
    checksum: str = ""

    def digest(self) -> str:
        """A checksum of the numbers alone, so the file may be reformatted or features renamed."""
        parts: list[Any] = [self.count, self.knots, self.knot_updates, self.parameters]
        numbers = np.concatenate([np.ravel(part) for part in [*parts, self.averages]])
        # Adding 0 turns −0 into 0, as some tools for JSON do.
        return hashlib.sha256((numbers + 0.0).astype("<f8").tobytes()).hexdigest()


def read(given: Params) -> Model | None:
    """The parameter `model`: a file's name, or its content."""
    content = given.take("model", None, VALID)
    what = f"`model` of {given.owner}"
    if content is None:
        return None
    if isinstance(content, str | os.PathLike):
        what += f", {os.fspath(content)!r},"
        try:
            content = msgspec.json.decode(files.read(Path(content), what))
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise ConfigError(f"{what} cannot be read as JSON: {error}. {REMEDY}") from None
    elif not isinstance(content, Mapping):
        raise given.invalid("model", VALID, content)
    model = _checked(content, what)
    given.values["model"] = _plain(model)
    return model


def to_state(model: Model, learner: Learner, owner: str) -> Floats:
    d, averages = model.features, np.array(model.averages)
    sizes = {
        "knots": d,
        "knot_updates": d,
        "names": d,
        "parameters": len(learner.parameters(d)),
        "averages": len(learner.averages(d)),
    }
    for field, size in sizes.items():
        if (values := getattr(model, field)) is not None and len(values) != size:
            raise ConfigError(
                f"`model` of {owner} is damaged: it has {len(values):,} `{field}`, and the learner "
                f"{model.learner} needs {size:,} for {d} features. {REMEDY}"
            )
    if not learner.valid_averages(averages):
        raise ConfigError(f"`model` of {owner} is damaged: `averages` are out of range. {REMEDY}")
    scales = np.zeros((d, scores.WIDTH))
    scales[:, : scores.KNOTS], scales[:, scores.UPDATES] = model.knots, model.knot_updates
    net = [[model.count], model.parameters, averages, learner.sums(d)]
    return np.concatenate([scales.ravel(), *net])


def from_state(state: Floats, learner: Learner, d: int) -> dict[str, Any]:
    """A learner's state as a model, without the sums and buffers for its next update."""
    scales, net = state[: d * scores.WIDTH].reshape(d, -1), state[d * scores.WIDTH :]
    parameters, averages = np.split(
        net[PARAMETERS : len(net) - len(learner.sums(d))], [len(learner.parameters(d))]
    )
    model = Model(
        format=FORMAT,
        version=VERSION,
        learner=learner.name(),
        features=d,
        names=None,
        count=int(net[COUNT]),
        knots=scales[:, : scores.KNOTS].tolist(),
        knot_updates=scales[:, scores.UPDATES].astype(int).tolist(),
        parameters=parameters.tolist(),
        averages=averages.tolist(),
    )
    model.checksum = model.digest()
    return _plain(model)


def _plain(model: Model) -> dict[str, Any]:
    return msgspec.json.decode(msgspec.json.encode(model), type=dict[str, Any])


def _checked(content: Any, what: str) -> Model:
    if not isinstance(content, Mapping) or content.get("format") != FORMAT:
        raise ConfigError(f"{what} is not a saved model. Give {VALID.removesuffix(', or null')}.")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ConfigError(
            f"{what} has version {version}, and this release reads up to version {VERSION}. "
            "Upgrade streamfdr."
        )
    try:
        model = msgspec.convert(content, Model)
    except msgspec.ValidationError as error:
        raise ConfigError(f"{what} is damaged: {error}. {REMEDY}") from None
    if model.version != VERSION:
        raise ConfigError(f"{what} is damaged: there is no version {model.version}. {REMEDY}")
    if model.checksum != model.digest():
        raise ConfigError(f"{what} is damaged: its numbers do not fit its checksum. {REMEDY}")
    return model
