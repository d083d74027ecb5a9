"""Generated modules that have a chosen number of sites."""


def module(name, sites, common=0):
    """Return the source of a module with `sites` unique sites.

    The module also gets `common` sites that are the same in every module.
    """
    labels = [f"{name}_{n}" for n in range(sites)] + [f"common_{n}" for n in range(common)]
    return "".join(map(_function, labels, range(len(labels))))


def _function(label, number):
    """Return a function with one site: `is None` in every third function, and otherwise if/else."""
    if number % 3 == 2:
        return f"def _{label}(o):\n    o.unset_{label} = o.value is None\n\n"
    arms = f"        o.yes_{label}()\n    else:\n        o.no_{label}()\n"
    return f"def _{label}(o):\n    if o.ready:\n{arms}\n"


def modules(prefix, number, sites):
    """Return the file name and the source of `number` modules, each with `sites` sites."""
    return {f"{prefix}{n}.py": module(f"{prefix}{n}", sites) for n in range(number)}
