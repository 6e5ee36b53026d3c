import json

import pytest
from layouts import save

from eroc_lightning.cli.main import main


@pytest.fixture
def command(tmp_path, capsys):
    """Runs a command on a table, and gives its JSON or its error."""

    def call(table, *flags, name="score"):
        path = table
        if isinstance(table, str):
            (path := tmp_path / "t.csv").write_text(table)
        elif isinstance(table, list | dict):
            path = save(tmp_path / "t.xlsx", table, "xlsx")
        failed = main([name, str(path), "--json", *map(str, flags)])
        printed = capsys.readouterr()
        return printed.err if failed else json.loads(printed.out)

    return call
