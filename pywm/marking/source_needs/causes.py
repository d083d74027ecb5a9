"""The table of what needs source. To add a cause, add a row."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from pywm.marking.source_needs.program import TEMPLATE_FOLDERS, Clue, Program


class Cause(NamedTuple):
    """A module shows a cause if it meets all the conditions that are given.

    In a list of words, each must occur; `a|b` is either, and `!a` must be missing. A word is a
    global, an attribute, a keyword argument or a string. `*.py` stands for `.py` or a glob of such,
    and `name.py` for any path of one. Without `imports`, the first word must be a name.
    """

    label: str
    effect: str
    """What will happen to "them", the files."""
    files: tuple[str, ...] = ()
    """Globs for the module's path."""
    imports: str = ""
    """A top-level package, or several as `a|b`."""
    top_level: str = ""
    """Words in the module's body."""
    uses: str = ""
    """Words in one function or body."""
    phrase: str = ""
    """A regex for what `retell` makes of that code. A group called `argument` narrows the clue."""
    reach: Callable[[Program, str, Clue], Iterable[str]] = Program.itself
    option: Literal["--as-source", "--keep-source"] = "--as-source"
    is_certain: bool = True
    """If not, it is only a warning: no source ships, and no build fails, on its account."""


_COPIED = "they will be compiled, so whatever copies or renders them gets no text"
_NOT_FOUND = "it looks for .py files, and will not find them"
_SKIPPED = "it lists .py files, and will skip them without an error"
_IGNORED = "it reads a .py file, and will ignore these settings"
_COMPILES = "it compiles functions from their source, and will raise an error"
_UNCHECKED = "its import hook rewrites source, so their checks will be off without an error"
_NO_SOURCE = "asking for their source will raise OSError"
_WRONG_PATH = "the path in a frame will be relative, so files beside them will not be found"
_UNLISTED = "the program looks for .py files, and will not find them"

_GETSOURCE = "getsource|getsourcelines|findsource"
_LISTS = "glob|rglob|iglob|listdir|scandir|iterdir|walk"
_LOADS = "spec_from_file_location|SourceFileLoader|run_path|load_source"
_OPENS = f"{_LOADS}|__file__|__path__|files|executable|open|read_text|Popen|from_pyfile"
_FOLDER = "dirname|parent|parents|with_name|abspath|realpath"

CAUSES = (
    # By convention
    Cause("templates", _COPIED, files=("*{{*}}*", "*{%*%}*"), option="--keep-source"),
    Cause(
        "templates",
        _COPIED,
        files=TEMPLATE_FOLDERS,
        reach=Program.template_files,
        option="--keep-source",
    ),
    Cause("Alembic", _SKIPPED, top_level="revision down_revision upgrade"),
    Cause("yoyo", _SKIPPED, imports="yoyo", top_level="step"),
    Cause("Aerich", _SKIPPED, files=("[0-9]*_*.py",), imports="tortoise", top_level="upgrade"),
    Cause("peewee-migrate", _SKIPPED, imports="peewee", top_level="migrate rollback"),
    Cause("Airflow", _SKIPPED, imports="airflow", top_level="DAG|dag"),
    Cause("Dash pages", _SKIPPED, imports="dash", top_level="register_page"),
    Cause("Gunicorn", _IGNORED, files=("gunicorn*conf*.py",)),
    Cause("Gunicorn", _IGNORED, files=("gunicorn*.py",), top_level="bind|workers"),
    Cause("Jupyter", _IGNORED, files=("jupyter*_config.py", "ipython*_config.py")),
    Cause("Streamlit", _NOT_FOUND, imports="streamlit", reach=Program.scripts),
    Cause("Chainlit", _NOT_FOUND, imports="chainlit", top_level="on_message|on_chat_start"),
    Cause("Panel", _NOT_FOUND, imports="panel", uses="servable"),
    Cause("Bokeh", _NOT_FOUND, imports="bokeh", top_level="curdoc add_root"),
    Cause("marimo", _NOT_FOUND, imports="marimo", top_level="App cell"),
    Cause("Ansible", _NOT_FOUND, imports="ansible", top_level="AnsibleModule"),
    Cause("Azure Functions", _NOT_FOUND, files=("function_app.py",), imports="azure"),
    Cause("Locust", _NOT_FOUND, files=("locustfile*.py",)),
    Cause("Odoo", _NOT_FOUND, files=("__manifest__.py",), option="--keep-source"),
    # By use
    Cause(
        "beartype",
        _UNCHECKED,
        imports="beartype",
        uses="beartype_this_package|beartype_package|beartype_packages|beartype_all",
        reach=Program.hooked_packages,
    ),
    *(
        Cause(
            tool,
            _UNCHECKED,
            imports=tool,
            uses="install_import_hook",
            reach=Program.hooked_packages,
        )
        for tool in ("typeguard", "jaxtyping")
    ),
    Cause("typeguard", _COMPILES, imports="typeguard", uses="typechecked"),
    Cause(
        "pydantic",
        "use_attribute_docstrings reads source, so their fields will lose their descriptions",
        imports="pydantic|pydantic_settings|sqlmodel",
        uses="use_attribute_docstrings",
        reach=Program.subclasses,
    ),
    Cause(
        "Numba's cache",
        "it is keyed by the source file, so cache=True will raise an error",
        imports="numba",
        uses="cache jit|njit|vectorize|guvectorize|cfunc",
    ),
    Cause(
        "Numba",
        "they will run, but cannot be cached, and its errors will show no source",
        imports="numba",
        uses="!cache jit|njit|vectorize|guvectorize|cfunc|jitclass",
        is_certain=False,
    ),
    Cause("TorchScript", _COMPILES, imports="torch", uses="jit|torch.jit script|script_method"),
    Cause("Triton", _COMPILES, imports="triton", uses="jit"),
    Cause("Taichi", _COMPILES, imports="taichi", uses="kernel|func"),
    Cause("Warp", _COMPILES, imports="warp", uses="kernel|func"),
    Cause("Paddle", _COMPILES, imports="paddle", uses="to_static"),
    Cause("Kubeflow Pipelines", _COMPILES, imports="kfp", uses="component"),
    Cause(
        "TensorFlow",
        "AutoGraph reads source, so their control flow will not be converted",
        imports="tensorflow",
        uses="tf|tensorflow function",
        phrase=r"\b(tf|tensorflow) \.function\b",
    ),
    *(
        Cause(tool, "it reads the calling line, and will find none", imports=tool)
        for tool in ("icecream", "varname", "pysnooper")
    ),
    Cause(
        "inspect.getsource",
        _NO_SOURCE,
        uses=_GETSOURCE,
        phrase=rf"(?:{_GETSOURCE}) (?P<argument>(?:\w+|\$self)(?: \.\w+| \w+)*)",
        reach=Program.arguments,
    ),
    Cause(
        "inspect.getsource",
        _NO_SOURCE,
        uses=_GETSOURCE,
        phrase=rf"(?:{_GETSOURCE}) \$",
        reach=Program.decorated,
    ),
    Cause("frame paths", _WRONG_PATH, uses="currentframe|_getframe getfile|getabsfile !f_back"),
    Cause(
        "frame paths",
        _WRONG_PATH,
        uses=f"co_filename|getsourcefile|getframeinfo|stack {_FOLDER} !f_back",
        phrase=r"(currentframe|_getframe( 0)?) \(\) (\.f_code|\(\))|stack \(\) 0|getsourcefile <",
    ),
    # In the vendor's own code
    Cause(
        "reading __file__",
        "they will read their own bytecode in place of their text",
        uses="__file__ open|read_text",
        phrase=r"\bopen __file__ (?!\.)|Path __file__ \(\) \.(read_text|open)\b",
    ),
    Cause(
        "listing .py files",
        _UNLISTED,
        uses=f"{_LISTS}|{_LOADS} *.py !.pyc !*.pyc",
        reach=Program.listed_files,
    ),
    Cause(
        "naming .py files",
        "the program refers to them by paths that will not exist",
        uses=f"{_OPENS} name.py",
        reach=Program.named_files,
    ),
)
