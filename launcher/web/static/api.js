// The monitor's JSON API.

const READ_PATIENCE = 30000; // ms; giving up sooner would only add to a busy monitor's queue
const ACT_PATIENCE = 60000;

export class NoAnswer extends Error {}

export const token = () => new URLSearchParams(location.hash.slice(1)).get("token");

async function request(path, options, patience) {
  let response, body;
  try {
    response = await fetch(path, { ...options, signal: AbortSignal.timeout(patience) });
    body = await response.json();
  } catch (cause) {
    throw new NoAnswer(path, { cause });
  }
  if (!response.ok) throw new Error(body.error);
  return body;
}

export function read(name, query = {}) {
  return request(`api/${name}?${new URLSearchParams(query)}`, {}, READ_PATIENCE);
}

export function act(event) {
  const headers = { Authorization: `Bearer ${token()}`, "Content-Type": "application/json" };
  const options = { method: "POST", headers, body: JSON.stringify(event) };
  return request("api/actions", options, ACT_PATIENCE);
}
