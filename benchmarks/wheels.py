"""Mark popular wheels in each form, install them, and import every module: `wheels [NAME...]`."""

import json
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import CACHE, sized, table, workspace
from tests.helpers.imports import FORMS, Outcome, compare
from tests.helpers.support import new_environment, python

# The wheels cover pure and compiled code, namespace packages, single modules, data files, plug-ins
# and generated code.
NAMES = """
    aiohttp alembic anyio attrs babel beautifulsoup4 black boto3 cachetools certifi cffi
    charset-normalizer click coverage cryptography django docutils fastapi filelock flask fsspec
    h11 httpx idna importlib-metadata jinja2 jmespath jsonschema lxml markdown markupsafe
    more-itertools msgpack oauthlib openpyxl packaging pillow platformdirs pluggy protobuf psutil
    pyasn1 pycparser pydantic pygments pyjwt pyparsing pytest python-dateutil pytz pyyaml requests
    rich six sqlalchemy starlette tqdm typing-extensions urllib3 werkzeug
""".split()  # noqa: SIM905


def measure(name: str) -> tuple[str, dict[str, Outcome]]:
    """Return the name and version of a package's newest wheel, and its outcome in each form."""
    folder = CACHE / f"newest-{name}-{sys.implementation.cache_tag}"
    if not any(folder.glob("*")):
        python("-m", "pip", "download", "--no-deps", "--only-binary", name, "--dest", folder, name)
    wheel = next(folder.iterdir())
    with TemporaryDirectory() as work:
        interpreter = new_environment(Path(work, "env"))
        python("-m", "uv", "pip", "install", "--python", interpreter, wheel)
        return " ".join(wheel.name.split("-")[:2]), compare(wheel, interpreter, Path(work))


def cell(outcome: Outcome) -> str:
    if outcome.refusal:
        return "refused"
    return f"{len(outcome.lost)} lost" + (", unwarned" if outcome.unwarned else "")


def main() -> None:
    results = {}

    def rows(pool: ProcessPoolExecutor):
        for title, outcomes in pool.map(measure, sys.argv[1:] or sized(NAMES, ["pyjwt"])):
            results[title] = outcomes
            yield [title, outcomes["bytecode"].modules, *map(cell, outcomes.values())]

    with workspace(), ProcessPoolExecutor() as pool:
        table(["Wheel", "Modules", *FORMS], rows(pool))
    summary = []
    for form in FORMS:
        outcomes = [outcomes[form] for outcomes in results.values()]
        marked = [outcome for outcome in outcomes if not outcome.refusal]
        lost = sum(len(outcome.lost) for outcome in marked)
        unwarned = sum(len(outcome.unwarned) for outcome in marked)
        modules = sum(outcome.modules for outcome in marked)
        grown = sum(len(outcome.grown) for outcome in marked)
        refused = len(outcomes) - len(marked)
        summary.append([form, len(marked), refused, modules, grown, lost, unwarned])
    table(["Form", "Marked", "Refused", "Modules", "More names", "Lost", "Unwarned"], summary)
    for title, outcomes in results.items():
        for form, outcome in outcomes.items():
            if outcome.refusal or outcome.lost or outcome.grown:
                print(title, form, json.dumps(outcome._asdict(), indent=1))
    sys.exit(any(row[-1] for row in summary))


if __name__ == "__main__":
    main()
