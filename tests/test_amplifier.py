"""The manual's worked study: its own commands, on a smaller budget."""

import hashlib
import re
import shutil
import subprocess

import numpy as np
import pytest

from .conftest import ROOT, lines_of, need

#: From a quadratic through 600 calls, which misses none by more than 2e-4, at a million draws.
CURRENT, GAIN = 1.5024, 3.1796


@pytest.mark.slow
def test_from_no_knowledge_to_a_certificate_on_one_journal(tmp_path):
    need(shutil.which("ngspice"), "ngspice")
    study = shutil.copytree(ROOT / "examples" / "amplifier", tmp_path / "examples" / "amplifier") / "study.toml"
    study.write_text(study.read_text().replace("budget = 300", "budget = 120"))
    script = "".join(
        re.findall(r"```sh elsewhere\n(.*?)```", (ROOT / "docs/tutorial/amplifier.md").read_text(), re.DOTALL)
    )
    script = script.replace("--budget 500", "--budget 150").replace("--budget 600", "--budget 152")
    script = re.sub(r"lipquant report with-slopes.*", "", script)  # Its four plots take as long as all the rest.
    output = subprocess.run(["bash", "-ec", script], cwd=tmp_path, stdout=subprocess.PIPE, text=True, check=True).stdout

    output = re.sub(r"(?m)^Wrote .*html\n.*", "", output)
    claims = re.findall(r"^(With|Certified).* of (\w+) lies in \[(\S+), (\S+)\]", output, re.MULTILINE)
    assert [claim[:2] for claim in claims] == [("With", x) for x in ("current", "gain", "current")] + [
        ("Certified", "current")
    ] * 2
    for (*_, lower, upper), truth in zip(claims, (CURRENT, GAIN, *[CURRENT] * 3), strict=True):
        assert float(lower) < truth < float(upper)
    assert float(claims[3][3]) - float(claims[3][2]) < 0.03 and "HOLDS, for certain: the 0.95 quantile" in output
    assert re.findall(r"\((\d+) new", output)[:4] == ["119", "0", "30", "2"]
    assert "HOLDS, with 95% confidence: P(current <= 1.52 and gain >= 3.15) is at least 0.95." in output
    assert len(lines_of(tmp_path / "my-amplifier" / "calls.csv")) == 1 + 152
    report = (tmp_path / "my-amplifier" / "with-signs.html").read_text()
    study = (tmp_path / "my-amplifier" / "with-signs.toml").read_bytes()
    assert f"with-signs.toml</td><td>{hashlib.sha256(study).hexdigest()}" in report.replace("</th>", "</td>")
    assert "SHA-256 of calls.jsonl" in report and np.__version__ in report
    assert "normal, mean = 12, std = 0.2, low = 11.4, high = 12.6" in report
    assert set(re.findall(r"<td>(\w+)</td><td>\d+%", report)[:2]) == {"r2", "supply"}
