"""The pictures, sentences and HTML page in which pywm presents its results.

`page.py` fills the template `page.html` to make the evidence report. The report's sentences come
from `wording.py`, and its chart from `agreement.py`. `graph.py` makes the output of `pywm graph`,
and `function.py` the output of `pywm show`. All graphs are drawn by `drawing.py`.
"""
