"""Runs the examples of the package's two pages. A comment after `print` is what it prints."""

import re
import subprocess
import sys

import pytest
from cluster import ROOT


@pytest.mark.parametrize("page", ["python/README.md", "docs/reference/server-python.md"])
def test_the_examples_run_as_written(cluster, upstream, page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))
    model = upstream(b'data: {"text":"Hi"}\n\n', b"data: [DONE]\n\n")
    code = code.replace("127.0.0.1:8080", f"127.0.0.1:{cluster.port}").replace("http://127.0.0.1:9000", model.origin)
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=30, check=False)
    assert (ran.stderr, ran.returncode) == ("", 0)
    assert ran.stdout.splitlines() == re.findall(r"print\(.*\)  # (.*)", code) != []
