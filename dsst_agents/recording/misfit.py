"""What a recording's readings say of the model: residuals, and a diagnosis where nothing fits."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.diagnosis.causes import Evidence, diagnose
from dsst_agents.diagnosis.declared import Declared
from dsst_agents.protocol.summary import Diagnosis
from dsst_agents.recording.run import Run


def diagnose_run(run: Run, model: Declared) -> Diagnosis | None:
    evidence = Evidence.of(0, run.y, run.status_code, run.reason, run.suspected_by_any())
    return diagnose(model, run.meta, evidence)


def sensor_residuals(run: Run, model: Declared, ticks: range) -> Array:
    """T x readings: each reading less what its own node's estimate predicts; NaN without one."""
    part = slice(ticks.start, ticks.stop)
    x = run.estimate[part]
    if run.input_estimate.size:
        x = np.concatenate([x, run.input_estimate[part]], axis=2)
    return model.residuals(ticks, run.y[part], x)
