"""The work of `dsst simulate`, which needs no role processes."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from dsst_agents.planning import Plan
from dsst_agents.protocol.chunks import Chunk
from dsst_agents.protocol.summary import Summary
from dsst_agents.recording.run import Run
from dsst_agents.recording.summary import summarize
from dsst_agents.recording.writer import Writer, create_recording
from dsst_agents.runtime.signals import stop_signals
from dsst_agents.simulation import Simulation
from launcher.terminal.watching import progress_bar


def simulate_with_progress(plan: Plan, out: Path | None) -> Summary:
    """Simulate, record into `out` if given, and return the summary. Ctrl-C ends the run early."""
    meta = plan.meta("simulate")
    with stop_signals() as stopping, ExitStack() as stack:
        writer = None
        if out:
            create_recording(out, meta)
            writer = stack.enter_context(Writer(out))
        bar = stack.enter_context(progress_bar())
        task = bar.add_task(meta["name"], total=meta["ticks"])

        def chunks() -> Iterator[Chunk]:
            for chunk in Simulation(plan).chunks(stopping):
                if chunk["kind"] == "truth":
                    bar.advance(task, len(chunk["x"]))
                    if writer:
                        writer.flush()
                if writer:
                    writer.write(chunk)
                yield chunk

        run = Run(meta, chunks())
    summary: Summary = {**summarize(run), "recording": str(out) if out else None}
    if writer and writer.error:
        summary["ok"] = False
        summary["verdict"] = f"{writer.error}. {summary['verdict']}"
    return summary
