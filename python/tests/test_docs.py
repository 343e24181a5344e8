"""The manual's examples run, and the type hints are installed."""

import re
from importlib.resources import files
from pathlib import Path

import pytest
from support import run

MANUAL = Path(__file__).parents[2].joinpath("docs", "python.md").read_text()
EXAMPLES = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_example(example):
    run(example)


def test_the_package_says_that_it_is_typed():
    assert {"py.typed", "_native.pyi"} <= {file.name for file in files("pwqr").iterdir()}
