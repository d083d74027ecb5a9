"""Python source inside other text: web pages, notebooks, Markdown, diffs and quotations.

`signs` tells quickly whether a text is worth reading. `layers` then takes off one wrapping after
another, with the help of `margins`, and leaves passages for the compiler.
"""
