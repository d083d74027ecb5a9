"""Running a GitHub Actions workflow locally.

The `run` steps really run. The few actions that are supported are imitated with local folders.
"""

import os
import re
import sys
import tempfile
from pathlib import Path

import yaml

from tests.helpers.interpreters import links_to
from tests.helpers.support import run


class WorkflowRun:
    """One run of a workflow. After `play`, `passed` holds the names of the jobs that succeeded.

    Args:
        text: The workflow's YAML.
        folder: The folder in which each job gets a workspace.
        repositories: The local repository for each name that is checked out. The key None stands
            for the workflow's own repository.
        settings: The value of each expression, such as "secrets.KEY".
        pythons: The interpreter for each version that this machine has. Any other version in the
            workflow is left out.
        env: The environment that each job starts with.
    """

    def __init__(self, text, folder, repositories, settings, pythons, env):
        text = re.sub(r"--python (\S+)", lambda match: match[0] * (match[1] in pythons), text)
        self.workflow = yaml.safe_load(text)
        self.folder, self.repositories, self.settings = folder, repositories, settings
        self.pythons, self.env = pythons, env
        folder.mkdir(exist_ok=True)
        self.passed = set()
        self.log = ""

    def play(self):
        for name, job in self.workflow["jobs"].items():
            assert not {"if", "needs", "strategy"} & job.keys(), "these are not played"
            if self._play_job(job):
                self.passed.add(name)

    def _play_job(self, job):
        workspace, values = Path(tempfile.mkdtemp(dir=self.folder)), self.settings
        env = self.env | _expanded(self.workflow["env"], values)
        for step in job["steps"]:
            if "run" in step:
                step_env = env | _expanded(step.get("env", {}), values)
                done = run("bash", "-ec", step["run"], cwd=workspace, env=step_env, status=None)
                self.log += done.stdout + done.stderr
                if done.returncode:
                    return False
            else:
                inputs = _expanded(step.get("with", {}), values)
                self._act(step["uses"].partition("@")[0], inputs, workspace, env)
        return True

    def _act(self, action, inputs, workspace, env):
        match action:
            case "actions/checkout":
                origin = self.repositories[inputs.get("repository")]
                run("git", "clone", origin, workspace / inputs.get("path", ""))
            case "astral-sh/setup-uv":
                env["UV_PYTHON"] = sys.executable
            case "actions/setup-python":
                versions = self.pythons.keys() & inputs["python-version"].split()
                tools = links_to({each: self.pythons[each] for each in versions}, self.folder)
                env["PATH"] = f"{tools}{os.pathsep}{env['PATH']}"
            case _:
                raise AssertionError(f"{action} is not played")


def _expanded(mapping, values):
    """Return `mapping` with each `${{ name }}` in its values replaced by `values[name]`."""
    return {
        name: re.sub(r"\$\{\{ (\S+) \}\}", lambda match: str(values[match[1]]), str(text))
        for name, text in mapping.items()
    }
