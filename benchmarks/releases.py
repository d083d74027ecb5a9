"""Mark real wheels, install them with pip and uv, use them, and read the mark back.

The smallest size checks only MarkupSafe. It leaves out Django, which takes too long to mark.
"""

import shutil
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL
from urllib.error import URLError
from urllib.request import ProxyHandler, build_opener

import pywm
from benchmarks.common import download, sized, table, workspace
from tests.helpers.support import KEY, new_environment, python, run, write


def use_click(interpreter: Path, work: Path) -> None:
    script = "import click; click.command()(click.argument('x')(lambda x: click.echo(x * 2)))()"
    assert run(interpreter, "-c", script, "ab").stdout == "abab\n"


def use_markupsafe(interpreter: Path, work: Path) -> None:
    script = "import markupsafe._speedups, markupsafe as m; print(m.Markup('<i>%s') % '<')"
    assert run(interpreter, "-c", script).stdout == "<i>&lt;\n"


def use_django(interpreter: Path, work: Path) -> None:
    run(interpreter.with_name("django-admin"), "startproject", "site1", ".", cwd=work)

    def manage(*words: str) -> str:
        return run(interpreter, "manage.py", *words, cwd=work).stdout

    manage("startapp", "shop")
    model = (
        "from django.db import models\nclass Item(models.Model): price = models.IntegerField()\n"
    )
    test = """from django.test import TestCase
class Admin(TestCase):
    def test_login(self): self.assertContains(self.client.get("/admin/login/"), "Log in")\n"""
    write(work, {"shop/models.py": model, "shop/tests.py": test})
    with (work / "site1/settings.py").open("a") as settings:
        settings.write("INSTALLED_APPS += ['shop']\n")
    assert "Create model Item" in manage("makemigrations", "shop")
    assert "auth.0012_alter_user_first_name_max_length... OK" in manage("migrate")
    assert "createsuperuser" in manage("help")
    assert "no issues" in manage("check")
    assert "Found 1 test" in manage("test")
    assert "auth.permission" in manage("dumpdata")


USES: dict[str, Callable[[Path, Path], None]] = {
    "click": use_click,
    "markupsafe": use_markupsafe,
    "django": use_django,
}
"""The function that exercises each package once it is installed."""


def check(name: str, work: Path) -> list[object]:
    """Mark a wheel. With pip and then uv, install it, use it, read its mark and uninstall it."""
    done = pywm.embed(download(name), 20, key=KEY, output=work)
    python("-m", "installer", "--validate-record", "all", "--destdir", work / "root", done.output)
    for tool in ("pip", "uv"):
        interpreter = new_environment(work / tool / "env")
        pip = ["pip", "--python", interpreter] if tool == "pip" else ["uv", "pip"]
        target = ["--python", interpreter] if tool == "uv" else []
        python("-m", *pip, "install", *target, done.output)
        USES[name](interpreter, work / tool)
        assert pywm.extract(work / tool / "env", key=KEY).values == [20]
        python("-m", *pip, "uninstall", *(target or ["--yes"]), name)
        assert not list(work.glob(f"{tool}/env/lib/*/site-packages/{name}/**/*.pyc"))
        shutil.rmtree(work / tool)
    return [done.output.name, len(done.graphs), "; ".join(done.notes) or "none", "passed"]


def serve_django(form: str, work: Path) -> list[object]:
    """Stamp Django, install a copy, fetch a page from it on loopback, and trace the install."""
    place = {"ledger": work / "ledger.db", "key": KEY}
    as_source = ["*"] if form == "source" else []
    done = pywm.stamp(download("django"), ["Ann", "Bob"], output=work, as_source=as_source, **place)
    interpreter = new_environment(work / "env")
    python("-m", "pip", "--python", interpreter, "install", done.copies[1].output)
    run(interpreter, "-m", "django", "startproject", "site1", ".", cwd=work)
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    command = [interpreter, "manage.py", "runserver", "--noreload", address]
    with subprocess.Popen(command, cwd=work, stdout=DEVNULL, stderr=DEVNULL) as server:
        try:
            page = fetch(f"http://{address}/admin/login/")
        finally:
            server.terminate()
    assert "Django administration" in page
    traced = pywm.trace(next(work.glob("env/lib/*/site-packages/django")), **place).names
    assert traced == ["Bob"]
    return [form, f"{len(page):,} characters", *traced]


def fetch(url: str) -> str:
    """Return a page's text. Retry for about 20 seconds while the server starts."""
    for _ in range(100):
        with suppress(URLError), build_opener(ProxyHandler({})).open(url) as response:
            return response.read().decode()
        time.sleep(0.2)
    raise TimeoutError(url)


def main() -> None:
    with workspace() as work:
        rows = (serve_django(form, work / form) for form in sized(["source", "bytecode"], []))
        table(["Django, stamped as", "Page served", "Traced to"], rows)
        rows = (check(name, work / name) for name in sized(list(USES), ["markupsafe"]))
        table(["Wheel", "Graphs", "Warnings", "Result"], rows)


if __name__ == "__main__":
    main()
