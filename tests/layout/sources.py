"""The text of each of the product's modules, by its import path."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path.read_text()
    for top in ("dsst_agents", "launcher")
    for path in sorted((ROOT / top).rglob("*.py"))
}
