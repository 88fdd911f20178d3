"""`make deletions` is slow, so here it is only checked that its table still fits the code."""

from tests.deletions import DELETIONS, ROOT


def test_each_deletion_finds_its_term_and_its_test():
    for term, path, old, new, test in DELETIONS:
        file, name = test.partition("[")[0].split("::")
        assert (ROOT / path).read_text().count(old) == 1 and old != new, term
        assert f"def {name}(" in (ROOT / file).read_text(), term
