import shutil
from types import SimpleNamespace

import pytest

import pywm
from pywm.tracing.ledger.store import Ledger
from tests.helpers.authority import Authority, serving
from tests.helpers.programs import modules
from tests.helpers.support import KEY, write


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    return Authority(tmp_path_factory.mktemp("authority") / "tsa")


@pytest.fixture(scope="session")
def case(authority, tmp_path_factory):
    """Three customers, a timestamped checkpoint, and a proof on Ann's copy. Do not change it."""
    work = tmp_path_factory.mktemp("case")
    source, ledger = write(work / "tool", modules("m", 3, 60)), work / "ledger.db"
    # A random id would give Ann another pattern each time, and some tests count its chance hits.
    with Ledger(ledger, KEY, new_id="0" * 32):
        pass
    people = [
        pywm.Recipient(name, {"email": f"{name}@example.com"}) for name in ("Ann", "Bob", "Cyril")
    ]
    done = pywm.stamp(source, people, ledger=ledger, output=work / "copies", key=KEY, version="1.0")
    ann, bob, _ = done.copies
    with serving(authority.reply) as url:
        checkpoint = pywm.checkpoint(ledger, key=KEY, tsa=url)
    proof = pywm.trace(ann.output, ledger=ledger, key=KEY, proof=work / "proof.json").proof
    return SimpleNamespace(
        source=source, ledger=ledger, ann=ann, bob=bob, checkpoint=checkpoint, proof=proof
    )


@pytest.fixture
def ledger(case, tmp_path):
    return shutil.copy(case.ledger, tmp_path / "ledger.db")
