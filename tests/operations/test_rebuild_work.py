"""The work of `state rebuild` grows with its input, and no faster."""

import sqlite3

from tests.operations.site import tests


def closed_late(site, earlier, wait):
    """Epoch 1 answers `earlier` tests. Epoch 2 closes a batch `wait` records after its test."""
    site.send(tests(0, earlier))
    site.work()
    site.policy |= {"epoch": 2, "procedure": "batch-bh"}
    site.work()
    repeats = tests(0, 1, batch="a") * (wait + 1)
    site.send([*repeats, {"type": "close_batch", "batch": "a"}])
    site.work(save=False)


def test_earlier_epochs_are_not_searched_again_for_each_record(site, monkeypatch):
    earlier, wait, steps = 1000, 500, []
    closed_late(site, earlier, wait)
    seals, connect = site.seals(), sqlite3.connect
    site.lose_offsets()

    def counting(*arguments):
        database = connect(*arguments)
        database.set_progress_handler(lambda: steps.append(1), 1)
        return database

    monkeypatch.setattr(sqlite3, "connect", counting)
    site.run("state", "rebuild")
    assert site.seals() == seals
    assert earlier < len(steps) < 200 * (earlier + wait)
