// The controls that act on the run. Each builds a scenario event, as the command line does.

import { NoAnswer, act, token } from "./api.js";
import { byId, html, prose } from "./dom.js";
import { nodeInBox } from "./inspector.js";

const SHOWN = 4000; // ms for which a success stays up; anything else stays until dismissed
// The field that a behaviour needs. The others need none.
const FIELDS = { forge: "size", "two-faced": "size", hide: "size", delay: "delay", replay: "delay" };

let timer;

export function tell(fleeting, text, ...more) {
  const outcome = byId("outcome");
  outcome.firstElementChild.replaceChildren(prose("span", text), ...more);
  outcome.hidden = false;
  clearTimeout(timer);
  if (fleeting) timer = setTimeout(() => (outcome.hidden = true), SHOWN);
}

async function send(event, name) {
  try {
    const { tick, changed, note } = await act(event);
    if (!changed) tell(false, note);
    else tell(true, `✓ ${name}` + (tick === null ? "" : ` at tick ${tick}`));
  } catch (error) {
    const unknown = `No answer to “${name}”. If it was done, it will be among the events.`;
    tell(false, error instanceof NoAnswer ? unknown : `✕ ${error.message}`);
  }
}

function sendToNode(action, more = {}) {
  const node = nodeInBox();
  if (node) send({ [action]: [node], ...more }, `${action} node ${node}`);
}

/** The command that does `action` to a node, if the deployment cannot do it from here. */
function commandFor(run, action, node) {
  return run.supervised ? undefined : run.commands[action]?.replaceAll("{role}", `node-${node}`);
}

function onSubmit(id, handle) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    handle(Object.fromEntries(new FormData(event.target)));
  });
}

/** A blank field leaves the default. Text such as "200ms" is for the plant to read, or refuse. */
function setting(name, text) {
  return text.trim() ? { [name]: Number.isFinite(Number(text)) ? Number(text) : text } : {};
}

function showCaptureField() {
  const form = byId("capture-form");
  for (const field of form.querySelectorAll("input"))
    field.hidden = field.name !== FIELDS[form.elements.behaviour.value];
}

function impair({ preset, latency, loss }, event, what) {
  const links = preset ? { preset } : {};
  if (latency) links.latency = Number(latency) / 1000;
  if (loss) links.loss = Number(loss) / 100;
  if (!Object.keys(links).length) tell(false, "Choose a preset, or give a latency or a loss.");
  else send(event(links), `set ${what}${preset ? ` to ${preset}` : ""}`);
}

/** An action goes to the node in the box, or to the link in `choice`, at the time of the click. */
export function connectActions(run, choice) {
  const onClick = (id, handle) => byId(id).addEventListener("click", handle);
  for (const button of document.querySelectorAll("[data-process]")) {
    const action = button.dataset.process;
    button.addEventListener("click", () => {
      const command = commandFor(run, action, nodeInBox());
      const why = `This deployment cannot ${action} a node from here. Run `;
      if (command) tell(false, why, html("code", {}, command));
      else sendToNode(action);
    });
  }
  onSubmit("spoof-form", ({ attack, size }) =>
    sendToNode("spoof", { attack, ...setting("size", size) }),
  );
  onClick("clear", () => sendToNode("clear"));
  onSubmit("capture-form", ({ behaviour, ...fields }) => {
    const name = FIELDS[behaviour];
    sendToNode("capture", { behaviour, ...(name && setting(name, fields[name])) });
  });
  onClick("release", () => sendToNode("release"));
  byId("capture-form").addEventListener("change", showCaptureField);
  showCaptureField();
  // Only a plant's process can spoof, capture, cut or impair.
  for (const group of run.own_sensors ? document.querySelectorAll(".actions, .impair") : [])
    group.hidden = !group.querySelector("[data-process]");
  for (const action of ["cut", "heal"]) {
    onClick(action, () => send({ [action]: [choice.link] }, `${action} ${choice.link.join("–")}`));
  }
  onSubmit("link-form", (fields) =>
    impair(fields, (links) => ({ links, between: [choice.link] }), `link ${choice.link.join("–")}`),
  );
  onSubmit("links-form", (fields) => impair(fields, (links) => ({ links }), "all links"));
  onSubmit("controller-form", (fields) =>
    impair(fields, (links) => ({ controller_link: links }), "the controller's link"),
  );
  onClick("perfect", () => send({ links: "perfect" }, "make all links perfect"));
  onClick("heal-all", () => send({ heal: "all" }, "heal all links"));
  byId("outcome").lastElementChild.addEventListener("click", () => (byId("outcome").hidden = true));
}

/** An action sent to a monitor that is away could be carried out much later, so none is sent. */
export function enableActions(run, reachable) {
  byId("read-only").hidden = Boolean(token());
  for (const button of document.querySelectorAll(".actions button, .impair button")) {
    const onlyTells = commandFor(run, button.dataset.process, 1);
    const aimless = button.closest("#node-panel") && !nodeInBox();
    button.disabled = aimless || !(onlyTells || (reachable && token()));
  }
}
