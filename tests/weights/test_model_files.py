"""Saved models and validation sets."""

import json
from pathlib import Path

import numpy as np
import pytest

import streamfdr
from streamfdr.errors import ConfigError, InputError, Untestable
from streamfdr.procedures.contextual import models
from tests.library.test_released import EARLIER_DEFAULTS
from tests.replay.running import answers, run
from tests.weights.streams import decide, informative, trained

LEARNING = pytest.mark.parametrize("name", ["contextual", "cw-lord++"])
SAVED = Path(__file__).parent / "saved"
NAMES = ["x_a", "x_b", "x_c", "x_d"]


def write_table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.17g", ",", header=",".join(header), comments="")
    return path


@LEARNING
def test_a_frozen_model_gives_its_learners_weights_and_never_changes(name, tmp_path):
    learnt, (ps, features, _) = trained(name), informative(1, 500)
    (tmp_path / "m.json").write_text(json.dumps(learnt.model(), sort_keys=True))
    rule = streamfdr.procedure(name, alpha=0.1, model=tmp_path / "m.json")
    assert rule.wealth == streamfdr.procedure(name, alpha=0.1).wealth
    weights = rule.test_many(ps, features=features).weight
    assert rule.model() == learnt.model()
    assert weights[0] == learnt.test(0.5, features=features[0]).weight
    backwards = decide(name, ps, features=features[::-1], model=rule.model()).weight
    assert backwards.tolist() == weights[::-1].tolist()

    (tmp_path / "m.json").unlink()  # its content is part of the rule
    assert streamfdr.restore(rule.save()).test(0.1) == rule.test(0.1)
    with pytest.raises(Untestable, match="have 4 features"):
        streamfdr.procedure(name, model=rule.model()).test(0.1, features=[1])


@LEARNING
def test_a_model_that_is_not_frozen_keeps_learning(name):
    model = trained(name).model()
    rule = trained(name, 250, model=model, frozen=False)
    assert rule.model()["count"] == 3250 and rule.model()["parameters"] != model["parameters"]
    assert streamfdr.restore(rule.save()).test(0.1) == rule.test(0.1)


def test_a_model_helps_a_stream_that_is_too_short_to_learn_from():
    model, found = trained(count=30_000).model(), np.zeros(2)
    for seed in range(20):
        ps, features, effects = informative(seed, 1000)
        for n, params in enumerate([{}, {"model": model}]):
            found[n] += (
                decide("contextual", ps, features=features, **params).discovery[effects].sum()
            )
    assert found[1] > 1.1 * found[0]


def test_the_guarantee_is_fdr_only_where_nothing_is_learnt():
    model = trained().model()
    cases = [{}, {"model": model, "frozen": False}, {"model": model}, {"learner": "none"}]
    guarantees = [streamfdr.procedure("contextual", **params).guarantee for params in cases]
    assert guarantees == ["mfdr", "mfdr", "fdr", "fdr"]
    assert streamfdr.procedure("cw-lord++", model=trained("cw-lord++").model()).guarantee == "mfdr"


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.weights.json")), ids=lambda path: path.name)
def test_a_model_saved_by_an_earlier_release_gives_the_same_weights(path):
    case = json.loads(path.read_text())
    model = SAVED / path.name.replace(".weights", "")
    params = {"model": model, "frozen": False} | EARLIER_DEFAULTS.get(case["procedure"], {})
    found = decide(case["procedure"], case["p"], features=case["features"], **params)
    assert found.weight.tolist() == case["weights"]


def resealed(model):
    return model | {"checksum": models.Model(**model).digest()}


DAMAGE = {
    "cannot be read as JSON": lambda m: json.dumps(m)[:-40],
    "cannot be read as JSON: ": lambda m: json.dumps(m | {"count": float("nan")}),
    "as JSON": lambda m: "",
    "is not a saved model": lambda m: [m],
    "not a saved model": lambda m: m | {"format": "onnx"},
    "has version 2.*Upgrade": lambda m: m | {"version": 2, "more": 1},
    "no version 0": lambda m: m | {"version": 0},
    "missing required field `knots`": lambda m: {k: v for k, v in m.items() if k != "knots"},
    "unknown field `knot`": lambda m: m | {"knot": 1},
    "checksum": lambda m: m | {"parameters": [m["parameters"][0] + 1e-9, *m["parameters"][1:]]},
    r"got `str` - at `\$.averages\[0\]`": lambda m: m | {"averages": ["1"]},
    r"\$.parameters\[0\]": lambda m: resealed(m | {"parameters": [1e200, *m["parameters"][1:]]}),
    "4 `knots`.*needs 5": lambda m: m | {"features": 5},
    "1 `names`": lambda m: m | {"names": ["x"]},
    "112 `parameters`.*needs 113": lambda m: resealed(m | {"parameters": m["parameters"][1:]}),
    "`averages` are out of range": lambda m: resealed(m | {"averages": [-1.0, *m["averages"][1:]]}),
    "saved by the learner mlp.*Set `learner: mlp`": lambda m: m | {"learner": "mlp"},
    "over the limit of 4 MiB": lambda m: json.dumps(m) + " " * 2**22,
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_or_mismatched_model_is_refused_with_its_cause(cause, tmp_path):
    content = DAMAGE[cause](trained(count=300).model())
    (tmp_path / "m.json").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(ConfigError, match=cause):
        streamfdr.procedure("contextual", model=tmp_path / "m.json")


def test_no_change_of_one_byte_gives_another_model(tmp_path):
    model, draw = trained(count=300).model(), np.random.default_rng(0)
    for _ in range(300):
        content = bytearray(json.dumps(model).encode())
        content[draw.integers(len(content))] = draw.choice([*b"0189.-e", draw.integers(256)])
        (tmp_path / "m.json").write_bytes(content)
        try:
            rule = streamfdr.procedure("contextual", model=tmp_path / "m.json")
        except ConfigError:
            continue
        assert rule.params["model"] == model


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"model": "no-such-file.json"}, "No such file"),
        ({"model": "."}, "cannot be read"),
        ({"model": 3}, "must be a file"),
        ({"frozen": True}, "needs a `model`"),
        ({"validation": {"features": [[1], [2]], "labels": [0, 1]}}, "only `learner: mlp`"),
    ],
)
def test_settings_that_cannot_work_are_refused(params, cause):
    with pytest.raises(ConfigError, match=cause):
        streamfdr.procedure("contextual", **params)


def test_there_is_no_model_without_a_learner_or_without_features():
    with pytest.raises(ConfigError, match="learns no model"):
        streamfdr.procedure("steady").model()
    with pytest.raises(InputError, match="no test had features"):
        streamfdr.procedure("contextual").model()


def test_replay_saves_the_librarys_model_and_uses_it_only_for_the_same_features(tmp_path):
    ps, features, _ = informative(99, 3000)
    table, saved = (
        write_table(tmp_path / "t.csv", ["p_value", *NAMES], ps, features),
        tmp_path / "m",
    )

    def replay(names, *flags):
        rule = ["--procedure", "contextual", "--alpha", "0.1", "--format", "jsonl"]
        return run("replay", table, *rule, "--field", f"features={','.join(names)}", *flags)

    assert replay(NAMES, "--save-model", saved).exit_code == 0
    assert json.loads(saved.read_text()) == trained().model() | {"names": NAMES}
    told = answers(replay(NAMES, "--param", f"model={saved}"))
    expected = decide("contextual", ps, features=features, model=saved).weight.tolist()
    assert [(x["weight"], x["guarantee"]) for x in told] == [(w, "fdr") for w in expected]

    for cause, names, flags in [
        ("is for 4 features", NAMES[:3], ["--param", f"model={saved}"]),
        ("in the same order", NAMES[::-1], ["--param", f"model={saved}"]),
        ("frozen", NAMES, ["--param", f"model={saved}", "--save-model", tmp_path / "n"]),
        ("learns alone", NAMES, ["--partitions", 2, "--save-model", tmp_path / "n"]),
    ]:
        result = replay(names, *flags)
        assert result.exit_code == 2 and cause in result.stderr


def test_a_validation_set_keeps_only_steps_that_favour_its_effects(tmp_path):
    _, features, effects = informative(1, 200)
    kept = []
    for labels in (effects, ~effects):
        path = write_table(tmp_path / "v.csv", ["label", *NAMES], labels, features)
        rule = trained("cw-lord++", validation=path)
        path.unlink()
        assert streamfdr.restore(rule.save()).test(0.1) == rule.test(0.1)
        weights = decide("cw-lord++", np.ones(200), features=features, model=rule.model()).weight
        kept.append(weights[labels].mean() - weights[~labels].mean())
    assert min(kept) >= 0 and max(kept) > 0


def test_an_undone_step_leaves_the_parameters_and_moves_the_moments():
    alike = {"features": [[0] * 4] * 2, "labels": [0, 1]}
    model, fresh = trained("cw-lord++", validation=alike).model(), trained("cw-lord++", 1).model()
    assert model["parameters"] == fresh["parameters"] and model["averages"] != fresh["averages"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no column named `label`"),
        (b"x,label\n", "both effects and nulls"),
        (b"x,label\n1,1\n2,1\n", "both effects and nulls"),
        (b"label\n0\n1\n", "from 1 to 1,024 features"),
        (b"x,label\n1,0\n2,2\n", "line 3, has a `label` that is neither"),
        (b"x,label\n1,0\n2\n", "line 3, has 1 cells"),
        (b"id,label\na,0\n", "line 2, has 'a' under 'id'"),
        (b"x,label\n\xff,0\n", "line 2, has 'ÿ' under"),
    ],
)
def test_a_bad_validation_set_is_refused_with_its_cause(content, cause, tmp_path):
    (tmp_path / "v.csv").write_bytes(content)
    with pytest.raises(ConfigError, match=cause):
        streamfdr.procedure("cw-lord++", validation=tmp_path / "v.csv")


def test_a_validation_set_may_have_gaps_and_a_byte_order_mark(tmp_path):
    (tmp_path / "v.csv").write_bytes(b"\xef\xbb\xbflabel,x,y\r\n0,,1\r\n1,inf,NA\r\n\r\n")
    assert streamfdr.procedure("cw-lord++", validation=tmp_path / "v.csv").params["validation"] == {
        "features": [[None, 1], [None, None]],
        "labels": [0, 1],
        "names": ["x", "y"],
    }
