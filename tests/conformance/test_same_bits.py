"""A family's answers and state depend on its own events, and on nothing else."""

import numpy as np
import pytest

from streamfdr.errors import NewerFormat, StateError
from streamfdr.procedures import catalog, kernel, modes
from tests.conformance.streams import Event, Player, events, p_values, rules


@rules()
@pytest.mark.parametrize("seed", range(3))
def test_chunking_interleaving_and_restarts_do_not_change_results(name, seed):
    procedure, draw = catalog.build(name, 0.1), np.random.default_rng(seed)
    scripts = [events(procedure, [seed, family]) for family in range(3)]
    turns = draw.permutation(np.repeat(range(3), [len(script) for script in scripts]))
    mixed, rests = Player(procedure), [iter(script) for script in scripts]
    for family in turns.tolist():
        mixed.send(family, next(rests[family]))
        if draw.random() < 0.4**seed:
            mixed.restart() if draw.random() < 0.2 else mixed.flush()
    mixed.flush()
    for family, script in enumerate(scripts):
        assert mixed.bits(family) == Player(procedure).play(script).bits()


@rules(lambda procedure: procedure.mode.one_at_a_time)
def test_compiled_code_gives_the_bits_of_plain_python(name, use_compiled):
    """So the compiler has fused or reordered nothing for this machine's processor."""
    procedure = catalog.build(name, 0.1)
    script = events(procedure, 0, count=150)
    use_compiled(False)
    plain = Player(procedure).play(script)
    switched = Player(procedure).play(script[:70])
    assert switched.accounts._runner.choose(0, 0) is kernel.run_plain
    use_compiled(True)
    assert Player(procedure).play(script).bits() == plain.bits()
    assert switched.play(script[70:]).bits() == plain.bits()
    assert switched.accounts._runner.choose(0, 0).signatures  # only compiled code has them


@rules(lambda procedure: procedure.mode.spans_partitions)
@pytest.mark.filterwarnings("error")
def test_extreme_numbers_give_the_same_bits_and_no_warning(name, use_compiled):
    procedure, draw = catalog.build(name, 0.1), np.random.default_rng(0)
    huge = [1e308] if procedure.value_field == "e_value" else []
    ps = draw.choice([0.0, 5e-324, 1e-300, 0.3, 1.0, *huge], 120)
    weights = draw.choice([5e-324, 1.0, 1e308], 120)
    features = draw.choice([-1e308, 0.0, 5e-324, 1e308, np.nan], (120, 2))
    found = []
    for compiled in (False, True):
        use_compiled(compiled)
        accounts = procedure.accounts()
        found.append(accounts.test_many(np.full(120, accounts.open()), ps, weights, features))
    np.testing.assert_equal(*found)


@rules(lambda procedure: procedure.mode.spans_partitions)
def test_many_at_once_equals_one_at_a_time(name):
    procedure, draw = catalog.build(name, 0.1), np.random.default_rng(0)
    ps, weights, families = p_values(draw, 600), 0.5 + draw.random(600), draw.integers(3, size=600)
    queued, at_once = procedure.accounts(), procedure.accounts()
    for accounts in (queued, at_once):
        assert [accounts.open() for _ in range(3)] == [0, 1, 2]
    for family, p, weight in zip(families.tolist(), ps, weights, strict=True):
        queued.test(family, p, weight)
    np.testing.assert_equal(at_once.test_many(families, ps, weights), queued.flush())
    assert list(at_once.dump(range(3))) == list(queued.dump(range(3)))


@rules(lambda procedure: procedure.mode.name in ("async", "lag", "minibatch"))
def test_without_overlap_a_delayed_rule_matches_its_sequential_rule(name):
    base = name.rsplit("-", 1)[0]
    twin = catalog.build(base, 0.1, {"form": "max"} if base == "lond" else {})
    procedure, ps = catalog.build(name, 0.1), p_values(np.random.default_rng(0), 1000).tolist()
    expected = Player(twin).play([Event("test", p) for p in ps]).answers()[:, :2]
    apart = {
        "async": lambda p: [Event("start", id=0), Event("result", p, 0)],
        "lag": lambda p: [Event("test", p, extras={"lag": 0})],
        "minibatch": lambda p: [
            Event("test", p, extras={"batch": ""}),
            Event("close_batch", id=""),
        ],
    }[procedure.mode.name]
    answers = Player(procedure).play([event for p in ps for event in apart(p)]).answers()[:, :2]
    decided = answers[1::2] if procedure.mode is modes.ASYNC else answers
    assert decided.tobytes() == expected.tobytes()
    plain = Player(procedure).play([Event("test", p) for p in ps]).answers()[:, :2]
    assert plain.tobytes() == expected.tobytes()


@rules()
@pytest.mark.parametrize("count", [0, 40])
def test_loading_many_families_equals_loading_each(name, count):
    procedure = catalog.build(name, 0.1)
    player = Player(procedure)
    dumps = [*player.accounts.dump([player.accounts.open()])] * 5
    if count:
        dumps[2:4] = [player.play(events(procedure, n, count), n).dump(n) for n in range(2)]
    families = player.accounts.load_many(dumps)
    assert len({*families, player.accounts.open()}) == 6
    assert list(player.accounts.dump(families)) == dumps


@rules()
def test_a_forgotten_family_leaves_nothing_behind(name):
    procedure = catalog.build(name, 0.1)
    player = Player(procedure).play(events(procedure, 1), "old")
    player.accounts.forget(player.families.pop("old"))
    script = events(procedure, 2)
    assert player.play(script).bits() == Player(procedure).play(script).bits()


@rules()
def test_status_and_explain_do_not_change_state(name):
    procedure = catalog.build(name, 0.1)
    player = Player(procedure).play(events(procedure, 1))
    before = player.dump()
    player.status()
    assert procedure.entry.formula in " ".join(player.accounts.explain(player.families[0]))
    assert player.dump() == before


@rules()
def test_damaged_foreign_and_newer_state_is_refused(name):
    procedure = catalog.build(name, 0.1)
    player = Player(procedure).play(events(procedure, 1))
    good, other = player.dump(), catalog.build("bh" if name != "bh" else "toad").accounts()
    flipped = good[:20] + bytes([good[20] ^ 1]) + good[21:]
    for bad in (b"", good[:3], good[:-1], good + b"\0", flipped, *other.dump([other.open()])):
        with pytest.raises(StateError, match="damaged"):
            player.accounts.load(bad)
    with pytest.raises(NewerFormat):
        player.accounts.load(b"\x02" + good[1:])
