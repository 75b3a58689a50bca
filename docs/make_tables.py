"""Fill the pages' tables from the records in benchmarks/results: python docs/make_tables.py

A table stands between `<!-- table: COMMAND; COMMAND -->` and `<!-- end -->`, and has the rows of those benchmarks' last
tables, or with `#N` after a command, of the Nth. The names in `COMPOSED` stand for tables of their own.
"""

import json
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / name for name in ("README.md", "docs/results.md", "docs/paper.md")]
RECORDS = {
    record["command"]: record
    for record in (json.loads(path.read_text()) for path in sorted((ROOT / "benchmarks/results").glob("*.json")))
}
#: Each of our runs, and that of block2 on the same system.
RACES = {
    "clusters.py li_chan:10": "clusters.py li_chan:block2:600",
    "clusters.py dimer:5": "clusters.py dimer:block2:300:fiedler",
    "clusters.py fe2s2": "clusters.py fe2s2:block2:120",
    "clusters.py h20": "clusters.py h20:block2:120",
}
#: Of Li and Chan's [4Fe-4S]: the method, its energy and its cost. docs/results.md has the sources.
PUBLISHED = [
    ("TrimCI", -327.175, "14 hours on 1536 cores"),
    ("DMRG, D = 4000", -327.239637, "not stated"),
    ("UCCSDTQ", -327.244556, "8.6 hours"),
    ("DMRG, D = 20,000", -327.246083, "41 hours a sweep on 12 ranks"),
]


def markdown(columns, rows):
    lines = ["| " + " | ".join(map(str, cells)) + " |" for cells in (columns, *rows)]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]])


def headline():
    ours, theirs = (RECORDS[command] for command in next(iter(RACES.items())))
    energy, error = ours["lanczos"]
    seconds, lowest, bond = min(theirs["curve"], key=lambda sweep: sweep[1])

    def above(value):
        return f"{1e3 * (value - ours['exact']):.1f}"

    rows = [
        (
            "**sannbf-hpc**",
            f"**{energy:.4f} ± {error:.4f}**",
            f"**{above(energy)}**",
            f"**{ours['seconds']} s on two cores**",
        ),
        (f"block2, D = {bond}", f"{lowest:.4f}", above(lowest), f"{seconds:.0f} s on the same two cores"),
        *((f"{method} (published)", f"{value:.4f}", above(value), cost) for method, value, cost in PUBLISHED),
    ]
    return markdown(["Method", "Energy (hartree)", "Above the best estimate (mHa)", "Cost"], rows)


def beside_dmrg():
    rows = []
    for commands in RACES.items():
        ours, theirs = (dict(zip(*_first_row(RECORDS[command]), strict=True)) for command in commands)
        cells = ours["`energy`"], ours["`lanczos`"], ours["Time"], theirs["Energy"], theirs["D"], theirs["Time"]
        rows.append((ours["System"], *cells))
    return markdown(["System", "`energy`", "`lanczos`", "Our time", "block2", "Its D", "Its time"], rows)


def _first_row(record):
    return record["tables"][0]["columns"], record["tables"][0]["rows"][0]


def origins():
    rows = [(f"`{command}`", own["hardware"], own["commit"], own["date"]) for command, own in RECORDS.items()]
    return markdown(["Command", "Hardware", "Commit", "Date"], rows)


COMPOSED = {"headline": headline, "beside DMRG": beside_dmrg, "origins": origins}


def table_of(names):
    if names in COMPOSED:
        return COMPOSED[names]()
    tables = []
    for name in names.split("; "):
        command, _, number = name.partition(" #")
        tables.append(RECORDS[command]["tables"][int(number or 0) - 1])
    (columns,) = {tuple(table["columns"]) for table in tables}
    return markdown(columns, [row for table in tables for row in table["rows"]])


def filled(page):
    def block(found):
        table = re.sub(r"(?<![\w.])-(?=\d)", "−", table_of(found[1]))
        return f"<!-- table: {found[1]} -->\n\n{table}\n\n<!-- end -->"

    return re.sub(r"<!-- table: (.*?) -->.*?<!-- end -->", block, page.read_text(), flags=re.DOTALL)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page))
