"""`benchmarks.gpu` fails whenever its tests do, and keeps the name of the test at which they stopped."""

import io
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("def test_fine(): pass", None),
        ("import no_such_package", "no_such_package"),
        ("import os\ndef test_crash(): os._exit(3)", "test_crash"),
        ("import subprocess\ndef test_hang(): subprocess.run(['sleep', '600'])", "test_hang"),
    ],
    ids=["pass", "collection error", "crash", "hang"],
)
def test_the_report_names_what_went_wrong(body, words, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    from benchmarks import gpu

    (tmp_path / "test_it.py").write_text(body)
    report = gpu.Report(text := io.StringIO())
    gpu.run_tests(report, ["-s", str(tmp_path)], seconds=5 if "hang" in body else 60)
    assert report.has_failed == (words is not None) and (words or "1 passed") in text.getvalue()
