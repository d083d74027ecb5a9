"""Finding Python source inside other text: web pages, notebooks, Markdown, diffs and quotations.

`signs` tells quickly whether a text is worth reading. `layers` then takes off one *wrapping* after
another, such as HTML or a Markdown fence, and yields passages for the compiler. `margins` handles
the wrappings that stand to the left of each line, such as line numbers.
"""
