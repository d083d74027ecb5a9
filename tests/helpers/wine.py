"""A script that runs pytest under Wine 8.

Wine 8 aborts on WMI queries and on `CopyFile2`. Python can do without both, so they are removed.
"""

import _winapi
import sys

if __name__ == "__main__":
    sys.modules["_wmi"] = None
    del _winapi.CopyFile2

    import pytest

    sys.exit(pytest.main())
