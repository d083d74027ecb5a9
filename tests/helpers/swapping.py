"""Swapping chosen sites of a module directly, without a w. The benchmarks use this module too."""

from contextlib import closing
from textwrap import dedent

from pywm.base.arguments import quiet
from pywm.carriers.branches.bits import Bits
from pywm.carriers.branches.write import Encoder, SourceEncoder
from pywm.containers.releases import open_release
from pywm.cpython import pyc
from pywm.tracing.stamp_run import stamp_quota
from pywm.watermark.build import plan_build
from pywm.watermark.copies import mark_copies
from pywm.watermark.options import checked
from tests.helpers.support import KEY, scan_code


def encoder_of(source, *, as_source=False, filename="m.py"):
    """Return the object that swaps a module's sites, in its bytecode or else in its source."""
    source = source if isinstance(source, bytes) else dedent(source).encode()
    module = pyc.compile_source(source, filename, 0)
    if as_source:
        return SourceEncoder(source, module, Bits(KEY))
    return Encoder(source, module, Bits(KEY), 0)


def sites_of(module):
    """Return the id and bit of each site that a search finds."""
    found = [site for sites in scan_code(module).sites.values() for site in sites]
    return {(Bits(KEY).site_id(site.description), site.bit) for site in found}


def swapped_text(source):
    """Return `source` with every swappable site swapped, as `--as-source` would write it."""
    encoder = encoder_of(source, as_source=True)
    variant = encoder.swap(encoder.switches)
    assert not variant.notes
    return variant.text


def marked_copies(source, key, ws, **options):
    """Return a copy for each w as `stamp` makes it, but in memory and with only the branch mark."""
    options = checked(dict(carrier="branches", **options))
    with closing(open_release(source)) as release:
        build = plan_build(release, stamp_quota(options), key, options, 1, quiet, is_recorded=True)
        return mark_copies(build, ws, 1, quiet)
