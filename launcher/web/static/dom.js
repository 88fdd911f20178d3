// Building elements. Names and labels are the user's, so nothing here parses HTML.

// A number, a range or a date, with a unit of time. A browser would break a line at its hyphen.
const NUMBER = /([-+±]?\d(?:[\d.,:]|[-–]\d|e[-+]?\d){0,24}(?:%| (?:ms|s|min|h|[kMG]?bit\/s)\b)?)/;

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function unbroken(text) {
  const parts = String(text).split(NUMBER);
  return parts.map((part, k) =>
    k % 2 && part.length > 1 ? html("span", { class: "whole" }, part) : part,
  );
}

/** An element whose text may wrap anywhere but inside a number. */
export function prose(tag, text, attributes = {}) {
  return html(tag, attributes, ...unbroken(text));
}

/** Like `prose`, for an element that exists. */
export function setText(element, text) {
  if (element.textContent === text) return;
  element.replaceChildren(...(element instanceof SVGElement ? [text] : unbroken(text)));
}

export function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
}

const shown = new WeakMap();

/** Rebuild the children only if `data` has changed, so that clicks and selections survive. */
export function render(element, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(element) === key) return;
  shown.set(element, key);
  element.replaceChildren(...build(data));
}
