"""A short, seeded stand-in for benchmarks/fuzz.py: damage ends in a reason, never in an error."""

import random

from tests.helpers import pastes, repositories

PIECES = [b"def ", b"\n", b"\0", b"\xff", b'"', b"'", b"\\", b"<", b"&#", b"```", b"@@ -1", b"\t"]


def mutated(data, rng):
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(data) + 1)
        new = rng.choice([b"", rng.randbytes(1), rng.choice(PIECES), data[start : start + 40]])
        data = data[:start] + new + data[start + rng.choice([0, 1, 20]) :]
    return data


def count_outcomes(inputs):
    """Return how many inputs gave sites, and how many a reason."""
    scans = [pastes.search(each) for each in inputs]
    for scan in scans:
        assert all("; " in each.reason for each in scan.unreadable)
    return sum(bool(scan.sites) for scan in scans), sum(not scan.complete for scan in scans)


def test_documents():
    rng = random.Random(0)
    inputs = [mutated(sample, rng) for sample in pastes.small_samples() for _ in range(15)]
    with_sites, with_reason = count_outcomes(inputs)
    assert with_sites > len(inputs) / 2
    assert with_reason > 0


def test_git_objects_and_packs():
    rng, text = random.Random(0), repositories.OBJECTS_AS_TEXT
    intact = pastes.search(repositories.pack_of_text(text))
    assert intact.complete
    assert [commit.path for commit in intact.commits.values()] == ["src/a.py"]
    inputs = [repositories.pack_of_text(mutated(text, rng)) for _ in range(500)]
    inputs += [mutated(repositories.pack_of_text(text), rng) for _ in range(500)]
    with_sites, with_reason = count_outcomes(inputs)
    assert min(with_sites, with_reason) > 100
