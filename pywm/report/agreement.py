"""The report's chart of how many sites agree with a mark.

The axis runs from no sites to all of them. A curve shows what chance gives, which peaks at half.
Grey bars show the other recipients, who should lie under the curve. A blue line shows this mark.
"""

from collections import Counter
from collections.abc import Mapping
from math import ceil, exp, lgamma, log

from pywm.base.text import count

_WIDTH, _HEIGHT = 720, 150
# The edges of the plot within the picture. The axis lies at y = `_BASE`.
_LEFT, _RIGHT, _TOP, _BASE = 20, 700, 34, 112
_MOST_BARS = 100
"""The most bars on the axis. With more sites, each bar covers several neighbouring counts."""


def as_svg(sites: int, agreeing: int, others: Mapping[int, int]) -> str:
    """Return the chart as an SVG element.

    Args:
        sites: The number of sites that were scored.
        agreeing: How many of the sites agree with this mark.
        others: A histogram of the other recipients. `{50: 3}` means that three of them each agree
            with 50 sites.
    """
    per_bar = ceil((sites + 1) / _MOST_BARS)
    expected: dict[int, float] = dict.fromkeys(range(sites // per_bar + 1), 0.0)
    for number in range(sites + 1):
        expected[number // per_bar] += _chance_of_exactly(number, sites)
    seen: Counter[int] = Counter()
    for number, recipients in others.items():
        seen[number // per_bar] += recipients

    def x(number: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * min(1, number / sites), 1)

    def middle(bar: int) -> float:
        return x(bar * per_bar + (per_bar - 1) / 2)

    def y(share: float) -> float:
        return round(_BASE - (_BASE - _TOP) * share, 1)

    # The curve and the bars have separate vertical scales. Only their positions are comparable.
    peak = max(expected.values())
    curve = " ".join(f"{middle(bar)},{y(chance / peak)}" for bar, chance in expected.items())
    parts = [f'<polygon points="{_LEFT},{_BASE} {curve} {_RIGHT},{_BASE}" fill="#dde2e9"/>']
    thickness = min(8, 0.7 * (_RIGHT - _LEFT) / len(expected))
    for bar, recipients in seen.items():
        top = y(max(0.05, 0.8 * recipients / max(seen.values())))
        parts.append(_upright(middle(bar), top, "#566171", thickness))
    crowd = f"Chance (curve) and {count(seen.total(), 'other recipient')} (bars)"
    parts += [
        _label(x(sites / 2), _TOP - 10, crowd if seen else "Chance", "middle"),
        _upright(x(agreeing), 18, "#0072b2", 4),
        _label(x(agreeing) + 2, 12, f"This mark: {agreeing:,} of {sites:,}", "end", "#0072b2"),
        f'<path d="M{_LEFT} {_BASE}H{_RIGHT}" stroke="#1c2430"/>',
        _label(_LEFT, _BASE + 16, "none", "start"),
        _label(x(sites / 2), _BASE + 16, "half", "middle"),
        _label(_RIGHT, _BASE + 16, "all", "end"),
        _label(x(sites / 2), _BASE + 33, "How many of the sites in these files agree", "middle"),
    ]
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" font-size="13" '
        f'aria-label="{agreeing} of {sites} sites agree">{"".join(parts)}</svg>'
    )


def _chance_of_exactly(heads: int, tosses: int) -> float:
    """Return the chance that a fair coin shows exactly `heads` heads in `tosses` tosses."""
    ways = lgamma(tosses + 1) - lgamma(heads + 1) - lgamma(tosses - heads + 1)
    return exp(ways - tosses * log(2))


def _upright(x: float, top: float, colour: str, thickness: float) -> str:
    """Return a vertical line from the axis up to `top`."""
    return f'<path d="M{x} {_BASE}V{top}" stroke="{colour}" stroke-width="{thickness:.1f}"/>'


def _label(x: float, y: float, text: str, anchor: str, colour: str = "#1c2430") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{colour}">{text}</text>'
