"""The local observers of the modal rivals."""

import scipy.linalg

import dsst_agents as dsst
from tests.plants import document, rotation


def test_a_riccati_solution_is_checked_by_its_residual(monkeypatch):
    """Twice the true solution gives an observer that converges too, but not the promised one."""
    case = document(rotation(0.3), [[1, 0]] * 5, 1, "complete")
    case["estimator"] = {"tracker": "mitra-sundaram"}

    def stalls():
        check = dsst.check(case)
        return "do not converge" in " ".join(check.problems + check.notes)

    assert not stalls()
    solve = scipy.linalg.solve_discrete_are
    monkeypatch.setattr(scipy.linalg, "solve_discrete_are", lambda *given: 2 * solve(*given))
    assert stalls()
