import re
from html.parser import HTMLParser

from click.testing import CliRunner

import sannbf_hpc
from sannbf_hpc.cli import commands
from sannbf_hpc.settings import OBSERVABLES
from tests.systems import write_campaign


def test_the_page_is_whole_in_itself_and_keeps_users_text_as_text(tmp_path):
    name, tags = "<script>$\\x$ é", []
    settings = {
        "optimizer.steps": 8,
        "estimate.lanczos": False,  # the exact energy would vouch for so few steps
        "estimate.observables": OBSERVABLES,
        "estimate.groups": {"<b>$\\y$": [0], "B": [1, 2]},
    }
    for folder, seed in ((name, 1), ("plain", 2)):
        run = sannbf_hpc.run(write_campaign(tmp_path / "c.toml", 4), tmp_path / folder, settings | {"seed": seed})
    words = [
        "report",
        str(tmp_path / name),
        str(tmp_path / "plain"),
        "--out",
        str(tmp_path / "r"),
        "--reference",
        "-2.06",
    ]
    assert CliRunner().invoke(commands, words, catch_exceptions=False).exit_code == 0

    page, parser = (tmp_path / "r" / "report.html").read_text(), HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    sources = [
        attributes.get("src", attributes.get("href")) for _, attributes in tags if {"src", "href"} & set(attributes)
    ]
    assert "script" not in dict(tags) and all(source.startswith("data:image/png") for source in sources)
    assert len(sources) == len(list(tmp_path.glob("r/*.png"))) == 15
    assert f"{run.energy:.6f}" in page and re.search("not converged.*too few", page) and "optimizer.steps" in page
    assert (tmp_path / "r" / "history-2.csv").read_text() == (tmp_path / "plain" / "history.csv").read_text()
