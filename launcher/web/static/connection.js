// How fresh the page is: live, waiting for the plant, stale, or at the end of the run.

import { byId, setText } from "./dom.js";
import { duration } from "./text.js";

const PATIENCE = 3; // seconds

const now = () => performance.now() / 1000;

/** No node has made its first report. */
export const launching = ({ tick, nodes }) => !tick && nodes.every((node) => node.tick === null);

export class Connection {
  #status = null;
  #answered = now();
  #advanced = now();
  #pace = 0; // the seconds that the page itself leaves between two requests
  #looked = now();
  #busy = 0; // the seconds since the last answer in which the page could not have read another

  /** Call this every `interval` seconds. A late call means that the page itself was held up. */
  look(interval) {
    if (!document.hidden) this.#busy += Math.max(0, now() - this.#looked - interval);
    this.#looked = now();
  }

  heard(status, pace) {
    [this.#looked, this.#busy] = [now(), 0];
    if (status.tick !== this.#status?.tick) this.#advanced = now();
    [this.#status, this.#answered, this.#pace] = [status, now(), pace];
  }

  /** Returns whether the monitor is there to take an action. */
  show() {
    const [state, badge, trouble] = this.#judge();
    document.body.dataset.state = byId("connection").dataset.state = state;
    setText(byId("connection"), badge);
    const text = [trouble, this.#status?.recording_error].filter(Boolean).join(" ");
    setText(byId("trouble"), text);
    byId("trouble").hidden = !text;
    return ["live", "waiting", "starting"].includes(state);
  }

  #judge() {
    const status = this.#status;
    const [silent, still] = [now() - this.#answered, now() - this.#advanced];
    if (status?.ended) return ["ended", "■ Ended"];
    if (silent > PATIENCE + this.#pace + this.#busy) {
      const shown = status ? ` This is the run as of tick ${status.tick}.` : "";
      const text = `No answer from the monitor for ${Math.round(silent)} s.${shown} Reconnecting…`;
      return ["stale", "⚠ Stale", text];
    }
    if (!status) return ["connecting", "Connecting"];
    const plant = status.plant?.state ?? "running";
    if (plant === "paused" || plant === "killed") {
      const cure = plant === "paused" ? "resume" : "restart";
      return ["waiting", "‖ Waiting", `The plant is ${plant}; \`dsst ${cure} plant\` goes on.`];
    }
    if (launching(status)) return ["starting", "○ Starting"];
    if (status.stale || still - silent > PATIENCE + (2 * status.dt) / (status.speed ?? 1)) {
      return ["waiting", `‖ No new tick for ${duration(Math.round(status.age ?? still))}`];
    }
    return ["live", "● Live"];
  }
}
