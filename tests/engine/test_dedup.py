import random

import pytest
from msgspec.msgpack import encode

from streamfdr.engine import hash_chains
from streamfdr.engine.dedup import DedupWindow
from tests.engine.driving import partition, records


@pytest.fixture(autouse=True, params=["dict", "chains"])
def index(request, monkeypatch):
    monkeypatch.setattr(hash_chains, "is_worth_it", lambda _: request.param == "chains")
    monkeypatch.setattr("streamfdr.engine.dedup._FEW", 2)


@pytest.mark.parametrize("size", [1, 3, 1023, 1024, 1025, 2500])
def test_it_holds_exactly_the_last_names(size):
    rng = random.Random(size)
    window, added = DedupWindow("ids", size), []
    while len(added) < 7000:
        names = [str(len(added) + n) for n in range(rng.choice([1, 2, 100, 1024, 1500]))]
        if added:
            assert not window.all_new([*names, added[-1]])
        if rng.random() < 0.5:
            assert window.all_new(names) and not window.all_new([*names, names[0]])
            window.add_many(names, list(map(float, names)))
        else:
            for name in names:
                window.add(name, float(name))
        window.trim()
        added += names
        held = [window.get(name) for name in added if window.get(name) is not None]
        assert held == list(map(float, added[-size:]))


@pytest.mark.parametrize("size", [0, 1, 5, 40])
def test_a_name_that_comes_back_has_its_latest_value_however_seldom_we_look(size):
    rng = random.Random(size)
    window, model = DedupWindow("ids", size), {}
    for value in range(20_000):
        name = str(rng.randrange(3 * size + 2))
        if name not in model:
            window.add(name, value)
            model[name] = value
            if len(model) > size:
                del model[next(iter(model))]
        window.trim()
        if rng.random() < (0.5 if value % 2000 < 1000 else 0.01):
            assert {name: window.get(name) for name in model} == model
            assert window.get(name) == model.get(name)


def test_a_save_rewrites_few_ids_and_the_state_stops_growing():
    subject = partition(dedup_window=10_000)
    sizes = []
    for first in range(100_000, 160_000, 20_000):
        subject.step(records([{"id": n, "p_value": 0.5} for n in range(first, first + 20_000)]))
        sizes.append(sum(len(data) for _, data in subject.fields()))
    assert max(sizes) < 1.15 * sizes[0]
    subject.step(records([{"id": "one more", "p_value": 0.5}]))
    assert sum(len(data or b"") for _, data in subject.changes()) < sizes[-1] / 8


@pytest.mark.parametrize("size", [0, 1, 5, 40, 1000])
def test_adding_many_names_finds_the_same_repeats_as_adding_them_one_by_one(size):
    rng = random.Random(size)
    many, single = DedupWindow("ids", size), DedupWindow("ids", size)
    for _ in range(200):
        names = [rng.choice([None, *"x" * 9]) and str(rng.randrange(300)) for _ in range(50)]
        values = [rng.random() for _ in names]
        repeats = []
        for row, name in enumerate(names):
            if name and (earlier := single.get(name)) is not None:
                repeats.append((row, earlier))
            elif name:
                single.add(name, values[row])
        assert many.add_new(names, values) == repeats
        assert list(many.fields()) == list(single.fields())


@pytest.mark.parametrize("count", [15, 16, 65_535, 65_536])
def test_the_chains_tell_apart_names_of_every_length(count):
    """MessagePack has several forms of list, and of text."""
    names = [x * length + end for x in "a試" for length in (30, 31, 255) for end in ("", "\0")]
    names += map(str, range(count - len(names)))
    chains = hash_chains.HashChains(count, count, 0)
    assert set(chains.add(count, encode(names))) == {hash_chains.NEW}
    assert chains.add(count, encode(names[::-1])).tolist() == list(range(count))[::-1]


def test_names_with_one_hash_are_told_apart(monkeypatch):
    monkeypatch.setattr(hash_chains, "_KEY", hash_chains._KEY * 0)
    window = DedupWindow("ids", 1000)
    assert window.add_new(["a", "b", None, "a", "c"], [1.0, 2.0, 3.0, 4.0, 5.0]) == [(3, 1.0)]
    window.add_many([str(n) for n in range(500)], [0.5] * 500)
    assert window.add_new(["d", "b"], [6.0, 7.0]) == [(1, 2.0)]


@pytest.mark.parametrize("weak_hashes", [False, True])
def test_the_chains_and_the_dict_can_take_turns(monkeypatch, weak_hashes):
    if weak_hashes:  # so that some names share a hash
        monkeypatch.setattr(hash_chains, "_KEY", hash_chains._KEY & 0x3FFFF | 1)
    rng, size = random.Random(1), 10_000
    window, singly, model, added = DedupWindow("ids", size), DedupWindow("ids", size), {}, []
    for _ in range(150):
        count = rng.choice([3, 600, 600, 1000, 1000, 4000])
        names = [f"n{len(added)}-{number}" for number in range(count)]
        for _ in range(rng.choice([0, 0, 1, 3, 60])):
            row = rng.randrange(count)
            back = rng.choice([1, 300, size - row - 1, size - row, size - row + 1, size + 900])
            names[row] = rng.choice([*added[-back:][:1], rng.choice(names)])
        values, repeats = [rng.random() for _ in names], []
        for row, name in enumerate(names):
            if name in model:
                repeats.append((row, model[name]))
                continue
            model[name] = values[row]
            added.append(name)
            singly.add(name, values[row])
            if len(added) > size:
                del model[added[-1 - size]]
        assert window.add_new(names, values) == repeats
        window.trim()
        if rng.random() < 0.1:
            assert list(window.fields()) == list(singly.fields())
        if rng.random() < 0.15:
            near = added[-size - 3000 :: 97]
            assert list(map(window.get, near)) == list(map(model.get, near))
    assert dict(window.items()) == model
