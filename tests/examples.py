"""Run a tutorial's Python, and set what it prints beside the output that the page shows."""

import contextlib
import io
import re
import warnings

# A block of code, and the output under it. One whose title has "vary" is not compared.
STEP = re.compile(
    r'```python\n(?P<code>(?:(?!```).)*)```\n(?:\n```text title="(?P<title>Output[^"]*)"\n'
    r"(?P<shown>(?:(?!```).)*)```\n)?",
    re.DOTALL,
)
# Durations, rounding errors, and a count that turns on rounding
INCIDENTAL = re.compile(r"[\d.]+ s\b|\S+e-(0[6-9]|[1-9]\d)\b|tried \d+ starts")
NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?(?:e([-+]\d+))?")


def printed(code, names):
    """What the code prints, with its warnings as a user would see them."""

    def show(message, category, *_):
        print(f"{category.__name__}: {message}")

    with contextlib.redirect_stdout(io.StringIO()) as out, warnings.catch_warnings():
        warnings.resetwarnings()
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        exec(code, names)
    return "".join(f"{line.rstrip()}\n" for line in out.getvalue().splitlines())


def numbers(text):
    """Each number with the unit of its last digit."""
    found = []
    for match in NUMBER.finditer(INCIDENTAL.sub("", text)):
        unit = 10.0 ** (int(match[2] or 0) - len(match[1])) if match[1] else 0.0
        found.append((float(match[0].replace(",", "")), unit))
    return found


def agree(shown, found):
    ours, theirs = numbers(found), numbers(shown)
    return len(ours) == len(theirs) and all(
        abs(a - b) <= 1.5 * unit + 1e-4 * abs(b)
        for (a, _), (b, unit) in zip(ours, theirs, strict=True)
    )
