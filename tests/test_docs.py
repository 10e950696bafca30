"""The code in the manual and in the docstrings runs."""

import doctest
import re
from pathlib import Path

import pytest
import torch

import torchsketchridge

ROOT = Path(__file__).parent.parent
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if CODE.search(path.read_text("utf-8"))]
PUBLIC = [getattr(module, name) for module in (torchsketchridge, torchsketchridge.theory) for name in module.__all__]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        exec(compile("\n".join(CODE.findall(page.read_text("utf-8"))), page.name, "exec"), {})
    except OSError as error:
        if "huggingface.co" not in str(error):
            raise
        pytest.skip("the page's pretrained model could not be downloaded")


@pytest.mark.parametrize("item", [item for item in PUBLIC if ">>>" in item.__doc__], ids=lambda item: item.__name__)
def test_a_docstring_gives_what_it_shows(item):
    example = doctest.DocTestParser().get_doctest(item.__doc__, {"torch": torch, **vars(torchsketchridge)}, "", None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert {item.__name__ for item in PUBLIC if callable(item)} <= set(listed)
