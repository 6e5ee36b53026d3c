import json
import shutil
import subprocess

import pytest
from helpers import ROOT

import eroc_lightning as eroc
from eroc_lightning.studies.folders import commit, versions

find_commit = commit.__wrapped__


def test_results_and_the_citation_name_this_version():
    assert versions()["eroc_lightning"] == eroc.__version__
    assert f"\nversion: {eroc.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_an_install_knows_its_commit_only_if_it_came_from_git(tmp_path):
    assert find_commit(tmp_path) is None
    record = tmp_path / "eroc_lightning-0.3.0.dist-info" / "direct_url.json"
    record.parent.mkdir()
    record.write_text(json.dumps({"url": "file:///a.whl", "archive_info": {}}))
    assert find_commit(tmp_path) is None
    record.write_text(json.dumps({"url": "file:///a", "vcs_info": {"commit_id": "ab12"}}))
    assert find_commit(tmp_path) == "ab12"


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_checkout_gives_its_commit_and_owns_up_to_edits(tmp_path):
    def git(line):
        command = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org", *line.split()]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    (tmp_path / "code.py").write_text("1")
    for line in ("init -q", "add code.py", "commit -q -m first", "tag -a v1 -m v1"):
        git(line)
    assert find_commit(tmp_path) == git("rev-parse HEAD")
    (tmp_path / "code.py").write_text("22")
    assert find_commit(tmp_path) == git("rev-parse HEAD") + "-dirty"
    (tmp_path / "site-packages").mkdir()  # an environment inside someone else's repository
    assert find_commit(tmp_path / "site-packages") is None
