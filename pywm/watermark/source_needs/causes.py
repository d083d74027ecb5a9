"""The table of the reasons why a module can need its source. To add a cause, add a row."""

from collections.abc import Callable, Iterable, Set
from typing import Literal, NamedTuple

from pywm.watermark.source_needs.program import TEMPLATE_FOLDERS, TEST_FILES, Clue, Program
from pywm.watermark.source_needs.scope import ANY_PY_FILE, GETSOURCE, OWN_FOLDER, PY_FILE, Scope


class Cause(NamedTuple):
    """One reason why files need their source, and the conditions by which it is recognised.

    A module shows the cause if it meets all the conditions that are given. `files`, `imports` and
    `top_level` are conditions on the module. `uses`, `also`, `unless` and `when` must all hold in
    one scope, which is a function or a body. Without `uses`, that scope is the module's body.
    """

    label: str
    """The name of the cause in messages. Rows with the same label are reported together."""
    effect: str
    """The part of the message that says what will go wrong. It calls the files "they" or "them"."""
    files: tuple[str, ...] = ()
    """Globs, of which the module's path must match one."""
    imports: Set[str] = frozenset()
    """Top-level packages, of which the module must import one."""
    top_level: Set[str] = frozenset()
    """Names that the module's body must all have."""
    uses: Set[str] = frozenset()
    """Words, of which the scope must have one as a global, attribute, string or keyword."""
    also: Set[str] = frozenset()
    """Further words, of which the scope must have one too."""
    unless: Set[str] = frozenset()
    """Words that the scope must not have."""
    when: Callable[[Scope], bool] = lambda scope: True
    """A test that the scope must pass."""
    reach: Callable[[Program, str, Clue], Iterable[str]] = Program.itself
    """The method of `Program` that returns the files that then need their source."""
    option: Literal["--as-source", "--keep-source"] = "--as-source"
    """The option that ships those files in a form that works."""
    is_certain: bool = True
    """False if the cause is only a warning, which neither keeps source nor fails a build."""

    def is_shown_by(self, scope: Scope) -> bool:
        has_words = all(scope.mentions(words) for words in (self.uses, self.also) if words)
        return has_words and not scope.mentions(self.unless) and self.when(scope)


_COPIED = "they will be compiled, so whatever copies or renders them gets no text"
_NOT_FOUND = "that tool looks for .py files, and will not find them"
_SKIPPED = "that tool lists .py files, and will skip them without an error"
_IGNORED = "that tool reads a .py file, and will ignore these settings"
_COMPILES = "that library compiles functions from their source, and will raise an error"
_UNCHECKED = "its import hook rewrites source, so their checks will be off without an error"
_NO_SOURCE = "asking for the source will raise OSError"
_WRONG_PATH = "the path in a frame will be relative, so files beside them will not be found"
_UNLISTED = "the program looks for .py files, and will not find them"
_NO_CONFIG = "it finds its configs by __init__.py or by a frame's path, and will raise an error"
_NO_HELP = "it reads the docstrings and comments of fields from source, so --help will lose them"
_NO_LINE = "it reads the calling line, and will find none"

_PACKAGE = ("__init__.py",)
_LISTS = {"glob", "rglob", "iglob", "listdir", "scandir", "iterdir", "walk"}
_LOADS = {"spec_from_file_location", "SourceFileLoader", "run_path", "load_source"}
_OPENS = {"executable", "open", "read_text", "Popen", "from_pyfile"}
_FOLDER = {"dirname", "parent", "parents", "with_name", "abspath", "realpath"}
_HOOK = {"install_import_hook"}
_HYDRA = {"main", "initialize", "initialize_config_module"}
_JIT = {"jit", "njit", "vectorize", "guvectorize", "cfunc"}

CAUSES = (
    # Tools that find files by their names or their top-level names.
    Cause("templates", _COPIED, files=("*{{*}}*", "*{%*%}*"), option="--keep-source"),
    Cause(
        "templates",
        _COPIED,
        files=TEMPLATE_FOLDERS,
        reach=Program.template_files,
        option="--keep-source",
    ),
    Cause("Alembic", _SKIPPED, top_level={"revision", "down_revision", "upgrade"}),
    Cause("yoyo", _SKIPPED, imports={"yoyo"}, top_level={"step"}),
    Cause("Aerich", _SKIPPED, files=("[0-9]*_*.py",), imports={"tortoise"}, top_level={"upgrade"}),
    Cause("peewee-migrate", _SKIPPED, imports={"peewee"}, top_level={"migrate", "rollback"}),
    Cause("Airflow", _SKIPPED, imports={"airflow"}, top_level={"DAG"}),
    Cause("Airflow", _SKIPPED, imports={"airflow"}, top_level={"dag"}),
    Cause("Dash pages", _SKIPPED, imports={"dash"}, top_level={"register_page"}),
    Cause("Gunicorn", _IGNORED, files=("gunicorn*conf*.py",)),
    Cause("Gunicorn", _IGNORED, files=("gunicorn*.py",), top_level={"bind"}),
    Cause("Gunicorn", _IGNORED, files=("gunicorn*.py",), top_level={"workers"}),
    Cause("Jupyter", _IGNORED, files=("jupyter*_config.py", "ipython*_config.py")),
    Cause("Streamlit", _NOT_FOUND, imports={"streamlit"}, reach=Program.scripts),
    Cause("Chainlit", _NOT_FOUND, imports={"chainlit"}, uses={"on_message", "on_chat_start"}),
    Cause("Panel", _NOT_FOUND, imports={"panel"}, uses={"servable"}),
    Cause("Bokeh", _NOT_FOUND, imports={"bokeh"}, top_level={"curdoc", "add_root"}),
    Cause("marimo", _NOT_FOUND, imports={"marimo"}, top_level={"App", "cell"}),
    Cause("Ansible", _NOT_FOUND, imports={"ansible"}, top_level={"AnsibleModule"}),
    Cause("Azure Functions", _NOT_FOUND, files=("function_app.py",), imports={"azure"}),
    Cause("Locust", _NOT_FOUND, files=("locustfile*.py",)),
    Cause("Blender", _NOT_FOUND, top_level={"bl_info"}, reach=Program.outermost),
    Cause("Blender", _NOT_FOUND, files=_PACKAGE, top_level={"register"}, reach=Program.extension),
    Cause("QGIS", _NOT_FOUND, files=_PACKAGE, top_level={"classFactory"}),
    Cause("Anki", _NOT_FOUND, files=_PACKAGE, imports={"aqt"}, reach=Program.outermost),
    Cause("ComfyUI", _NOT_FOUND, top_level={"NODE_CLASS_MAPPINGS"}, reach=Program.outermost),
    Cause("Odoo", _NOT_FOUND, files=("__manifest__.py",), option="--keep-source"),
    Cause(
        "pytest",
        "it looks for .py files, and will collect no tests without them",
        files=TEST_FILES,
        when=Scope.defines_tests,
        reach=Program.test_files,
        is_certain=False,
    ),
    # Libraries that read the source of the code that uses them.
    Cause(
        "beartype",
        _UNCHECKED,
        imports={"beartype"},
        uses={"beartype_this_package", "beartype_package", "beartype_packages", "beartype_all"},
        reach=Program.hooked_packages,
    ),
    Cause(
        "typeguard", _UNCHECKED, imports={"typeguard"}, uses=_HOOK, reach=Program.hooked_packages
    ),
    Cause(
        "jaxtyping", _UNCHECKED, imports={"jaxtyping"}, uses=_HOOK, reach=Program.hooked_packages
    ),
    Cause("typeguard", _COMPILES, imports={"typeguard"}, uses={"typechecked"}),
    Cause(
        "pydantic",
        "use_attribute_docstrings reads source, so their fields will lose their descriptions",
        imports={"pydantic", "pydantic_settings", "sqlmodel"},
        uses={"use_attribute_docstrings"},
        reach=Program.subclasses,
    ),
    Cause(
        "Numba's cache",
        "it is keyed by the source file, so cache=True will raise an error",
        imports={"numba"},
        uses=_JIT,
        also={"cache"},
    ),
    Cause(
        "Numba",
        "they will run, but cannot be cached, and its errors will show no source",
        imports={"numba"},
        uses={*_JIT, "jitclass"},
        unless={"cache"},
        is_certain=False,
    ),
    Cause(
        "TorchScript",
        _COMPILES,
        imports={"torch"},
        uses={"script", "script_method"},
        also={"jit", "torch.jit"},
    ),
    Cause("Triton", _COMPILES, imports={"triton"}, uses={"jit"}),
    Cause("Taichi", _COMPILES, imports={"taichi"}, uses={"kernel", "func"}),
    Cause("Warp", _COMPILES, imports={"warp"}, uses={"kernel", "func"}),
    Cause("Paddle", _COMPILES, imports={"paddle"}, uses={"to_static"}),
    Cause("Kubeflow Pipelines", _COMPILES, imports={"kfp"}, uses={"component"}),
    Cause(
        "TensorFlow",
        "AutoGraph reads source, so their control flow will not be converted",
        imports={"tensorflow"},
        uses={"function"},
        when=Scope.uses_tf_function,
    ),
    Cause("icecream", _NO_LINE, imports={"icecream"}),
    Cause("varname", _NO_LINE, imports={"varname"}),
    Cause("pysnooper", _NO_LINE, imports={"pysnooper"}),
    Cause("Hydra", _NO_CONFIG, imports={"hydra"}, uses=_HYDRA, reach=Program.config_packages),
    Cause("Hydra", _NO_CONFIG, imports={"hydra"}, uses={"main"}, also={"__main__"}),
    Cause("Hydra", _NO_CONFIG, imports={"hydra"}, uses={"initialize"}),
    Cause(
        "tyro", _NO_HELP, imports={"tyro"}, uses={"cli", "get_parser"}, reach=Program.record_classes
    ),
    Cause("inspect.getsource", _NO_SOURCE, uses=GETSOURCE, reach=Program.arguments),
    Cause(
        "inspect.getsource",
        _NO_SOURCE,
        uses=GETSOURCE,
        when=Scope.asks_for_source_of_variable,
        reach=Program.decorated,
    ),
    Cause(
        "frame paths",
        _WRONG_PATH,
        uses={"currentframe", "_getframe"},
        also={"getfile", "getabsfile"},
        unless={"f_back"},
    ),
    Cause(
        "frame paths",
        _WRONG_PATH,
        uses={"co_filename", "getsourcefile", "getframeinfo", "stack"},
        also=_FOLDER,
        unless={"f_back"},
        when=Scope.takes_own_frame,
    ),
    Cause(
        "skip_file_prefixes",
        "the path in a frame will be relative, so warnings will point at them, not at their caller",
        uses={"warn"},
        also={"skip_file_prefixes"},
        reach=Program.skipped_frames,
        is_certain=False,
    ),
    # Code of the vendor's own that looks for source files.
    Cause(
        "reading __file__",
        "they will read their own bytecode in place of their text",
        uses={"__file__"},
        also={"open", "read_text"},
        when=Scope.reads_own_file,
    ),
    Cause(
        "listing .py files",
        _UNLISTED,
        uses=_LISTS | _LOADS,
        also={ANY_PY_FILE},
        unless={".pyc", "*.pyc"},
        reach=Program.listed_files,
    ),
    Cause(
        "naming .py files",
        "the program refers to them by paths that will not exist",
        uses=_LOADS | _OPENS | OWN_FOLDER,
        also={PY_FILE},
        reach=Program.named_files,
    ),
)
