"""Counting the bytecode instructions that a package runs. The benchmarks use this module too.

A workload is a script that defines `work()`, a short job for one package.
"""

import shutil

import pywm
from tests.helpers.support import python, write
from tests.helpers.swapping import marked_copies

WORKLOADS = {
    "jinja2": """
import jinja2
text = "{% for x in xs if x %}{{ x|upper ~ 1 + 2 }}{% if loop.last %}.{% endif %}{% endfor %}" * 3
def work(): jinja2.Environment().from_string(text.replace("1 + 2", "(1 + 2)")).render(xs="abc")""",
    "sqlparse": """
import sqlparse
text = "select a, count(*) as n from t join u on t.id = u.id where b in (1, 2) group by a; " * 2
def work(): sqlparse.format(text, reindent=True, keyword_case="upper")""",
    "markdown_it": """
import markdown_it
text = "# Title\\n\\n- *one* and [two](two.html)\\n- `three`\\n\\n> quoted **text**\\n\\n" * 8
def work(): markdown_it.MarkdownIt().render(text)""",
    "docutils": """
import docutils.core
text = "Title\\n=====\\n\\n- *one* and ``two``\\n- three\\n\\nterm\\n  its **meaning**\\n\\n" * 4
def work(): docutils.core.publish_doctree(text, settings_overrides={"report_level": 5})""",
    "tomllib": """
import tomllib
text = '[[t]]\\na = "x"\\nb = [1, 2.5, true]\\nc = { d = 1979-05-27 }\\n' * 9
def work(): tomllib.loads(text)""",
    "click": """
import click, click.testing
command = click.command()(click.option("--n", type=int)(lambda n: click.echo(n)))
def work(): click.testing.CliRunner().invoke(command, ["--n", "1"])""",
}
COUNTER = """
import os, sys
work()
count = 0
def tracer(frame, event, arg):
    global count
    if not frame.f_globals.get("__file__", "").startswith(os.environ["PYTHONPATH"]):
        return None
    frame.f_trace_opcodes = True
    count += event == "opcode"
    return tracer
sys._getframe().f_trace_opcodes = True  # Or 3.12 reports no opcodes at all.
sys.settrace(tracer)
work()
sys.settrace(None)
print(count)
"""
"""A script to append to a workload. It prints how many instructions the package ran."""


def _run(folder, script):
    return python("-c", script, env={"PYTHONPATH": folder, "PYTHONHASHSEED": 0}).stdout


def count(folder, workload):
    """Return how many bytecode instructions a workload runs in the package in `folder`."""
    return int(_run(folder, workload + COUNTER))


def profile(source, workload):
    """Run a workload under cProfile, and return the path of the profile."""
    path = source.with_name("profile")
    _run(source, f"{workload}\nwork()\nimport cProfile\ncProfile.run('work()', {str(path)!r})")
    return path


def growth(source, workload, keys, profile=None):
    """Measure how many more instructions a workload runs with the branch mark.

    `keys` is the number of keys to try. Return the relative growth under each key, and the number
    of sites.
    """
    before, shares = count(source, workload), []
    assert before > 1000
    for number in range(keys):
        output = shutil.copytree(
            source,
            source.with_name(f"marked-{number}-{bool(profile)}"),
            ignore=shutil.ignore_patterns("*.py", "__pycache__"),
        )
        (copy,) = marked_copies(source, pywm.Key(f"run-time key {number}"), [20], profile=profile)
        write(output, {f"{name}c": draft.render() for name, draft in copy.drafts.items()})
        shares.append(count(output, workload) / before - 1)
    return shares, len(copy.site_ids)
