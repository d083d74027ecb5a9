"""The public functions, one module each. `pywm` itself exports them, and loads them on demand."""
