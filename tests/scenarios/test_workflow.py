"""pywm's own GitHub workflow is well formed, and runs the README's test command on each system."""

import re
import shutil

import pytest
import yaml

from tests.helpers.support import ROOT, python, run

pytestmark = pytest.mark.on_one_version

WORKFLOW = ROOT / ".github/workflows/tests.yml"


@pytest.mark.slow
def test_the_workflow_fits_the_schema():
    pytest.importorskip("check_jsonschema")
    done = python("-m", "check_jsonschema", "--builtin-schema", "github-workflows", WORKFLOW)
    assert "ok" in done.stdout


@pytest.mark.skipif(not shutil.which("actionlint"), reason="needs actionlint")
def test_the_workflow_passes_actionlint():
    assert run("actionlint", WORKFLOW).stdout == ""


def test_the_workflow_runs_the_readmes_test_command_on_three_systems():
    readme = (ROOT / "README.md").read_text("utf-8")
    (command,) = re.findall(r"(?m)^ +(.*?) +# the tests", readme)
    job = yaml.safe_load(WORKFLOW.read_text("utf-8"))["jobs"]["test"]
    assert job["steps"][-1] == {"run": command}
    assert job["runs-on"] == "${{ matrix.os }}"
    systems = {runner.partition("-")[0] for runner in job["strategy"]["matrix"]["os"]}
    assert systems == {"ubuntu", "macos", "windows"}
