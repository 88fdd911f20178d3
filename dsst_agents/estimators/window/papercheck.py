"""What `check` adds for the tracker `paper`: the user's D, and the size of the minimisation."""

from dataclasses import replace

from dsst_agents.core.modes import describe
from dsst_agents.core.progress import announce
from dsst_agents.design.appraisal import Appraisal, Forecast
from dsst_agents.estimators.window.columns import Columns
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.detectable import Blindness, Detectability
from dsst_agents.estimators.window.minimisation import MOST_UNKNOWNS


def appraise_paper(design: Design, witness: Appraisal) -> Appraisal:
    appraisal = witness if design.compression is None else _with_compression(design, witness)
    problem = Columns(design).minimisation((1 << design.p) - 1)
    size = (
        f"The paper's minimisation has {problem.supports:,} supports (sets of sensors that may be "
        "lying), too many to try at every tick"
    )
    if (
        not problem.exhaustive
        and problem.unknowns > MOST_UNKNOWNS
        and design.compression is not None
    ):
        refusal = (
            f"{size}; and as a reconstruction with slack it has {problem.unknowns:,} unknowns, "
            f"above the limit of {MOST_UNKNOWNS}. Lower security.max_attacked, or give "
            "estimator.compression more rows, or one entry in each column."
        )
        appraisal = replace(appraisal, problems=[*appraisal.problems, refusal])
    elif not (problem.exhaustive or design.decoder):
        note = (
            f"{size}. Each node keeps one until a paced search finds another with half the "
            "residual, so its estimate need not be the minimiser's."
        )
        appraisal = replace(appraisal, notes=[*appraisal.notes, note])
    if design.compression is not None or not design.witness:  # that forecast is the witness's
        appraisal = replace(appraisal, forecast=Forecast.unknown(design.p), noise_gain=None)
    return appraisal


def _with_compression(design: Design, witness: Appraisal) -> Appraisal:
    assert design.compression is not None
    announce("checking detectability with respect to D")
    tracked = [each.mode for each in witness.weaknesses if each.mode not in witness.hidden]
    lasting = Detectability(design, [mode for mode in tracked if not mode.stable])
    found = lasting.test(2 * design.s)
    problems, notes = list(witness.problems), list(witness.notes)
    if found.blindness:
        problems.append(
            f"The plant is not {2 * design.s}-sparse detectable with respect to "
            f"estimator.compression: {_hides(found.blindness)}. Give it more rows, or other "
            "entries."
        )
    elif found.tried < found.sets:
        notes.append(
            f"Sparse detectability with respect to estimator.compression is not proven: "
            f"{found.tried:,} of {found.sets:,} sets of sensors were sampled."
        )
    stable = [mode for mode in tracked if mode.stable]
    if stable and (lost := Detectability(design, stable).test(2 * design.s).blindness):
        notes.append(f"With estimator.compression, {_hides(lost)}, which is stable.")
    return replace(
        witness,
        problems=problems,
        notes=notes,
        proven=found.blindness is not None or found.tried == found.sets,
        rows=len(design.compression),
        sparse_detectability_with_D=lasting.index(),
    )


def _hides(blindness: Blindness) -> str:
    mode = f"the mode at {describe(blindness.mode.eigenvalue)}"
    nodes = ", ".join(str(node + 1) for node in blindness.nodes)
    return f"lies at the nodes {nodes} can hide {mode}" if nodes else f"it hides {mode}"
