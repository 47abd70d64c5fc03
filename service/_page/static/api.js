// The only way to the service. `link` announces "lost", "back" and "unauthorised".

import { remembered } from "./dom.js";
import { parseNpy, unzip } from "./npy.js";
import { sleep } from "./timing.js";

const TIMEOUT_MS = 60_000;
const RECONNECT_MS = 500;
const AWAY = [502, 504]; // what a proxy answers for a service that is down

export const token = remembered("sessionStorage", "token");
export const link = Object.assign(new EventTarget(), { up: true });
export const acquisitionPath = (id) => `v1/acquisitions/${encodeURIComponent(id)}`;

export class ApiError extends Error {
  /** `status` is 0 if there was no answer. `faults` are [{field, message}]. */
  constructor(message, status = 0, faults = []) {
    super(message);
    Object.assign(this, { status, faults });
  }

  /** Whether the same request may yet succeed, or may have. */
  get passing() {
    return [0, 401, 429].includes(this.status) || this.status >= 500;
  }
}

function setLink(up) {
  if (link.up === up) return;
  link.up = up;
  link.dispatchEvent(new Event(up ? "back" : "lost"));
}

/** Returns what `read` makes of the answer, or throws an ApiError. */
export async function request(path, { json, headers, timeoutMs, ...options } = {}, read = asJson) {
  const sentToken = token.get();
  const init = { cache: "no-store", headers: { ...headers }, ...options };
  if (sentToken) init.headers.Authorization = `Bearer ${sentToken}`;
  if (json) {
    init.body = JSON.stringify(json);
    init.headers["Content-Type"] = "application/json";
  }
  init.signal ??= AbortSignal.timeout(timeoutMs ?? TIMEOUT_MS);
  let response;
  try {
    response = await fetch(path, init);
  } catch {
    if (!options.signal?.aborted) setLink(false);
    throw new ApiError("The service did not answer.");
  }
  setLink(!AWAY.includes(response.status));
  if (response.ok) {
    return read(response).catch((error) => {
      throw new ApiError(`The answer could not be read: ${error.message}`);
    });
  }
  if (response.status === 401 && sentToken === token.get()) {
    link.dispatchEvent(new Event("unauthorised"));
  }
  const problem = await response.json().catch(() => ({}));
  const message = problem.detail ?? `The service answered ${response.status}.`;
  throw new ApiError(String(message), response.status, problem.errors ?? []);
}

const asJson = async (response) => (response.status === 204 ? null : response.json());

export const post = (path, json, options) => request(path, { method: "POST", json, ...options });

// Each revision replaces the last, so writing it to the browser's cache would only take time.
export const getArray = (path) =>
  request(path, { cache: "no-store" }, async (response) => ({
    ...parseNpy(await response.arrayBuffer()),
    headers: response.headers,
  }));

/** Images of one revision: {arrays, report}. The report also has `revision` and `sources`. */
export const getImages = (path) =>
  request(path, {}, async (response) => {
    const files = unzip(await response.arrayBuffer());
    const report = JSON.parse(new TextDecoder().decode(files.get("report.json")));
    const names = Object.keys(report.sources);
    return { report, arrays: new Map(names.map((n) => [n, parseNpy(files.get(`${n}.npy`))])) };
  });

export const getBlob = (path, options) => request(path, options, (response) => response.blob());

export function query(values) {
  const given = Object.entries(values).filter(([, value]) => value !== null && value !== false);
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

/**
 * Passes on each server-sent event until `signal` aborts, reconnecting as often as it takes.
 * EventSource would need the token in the URL.
 */
export async function follow(path, signal, onEvent) {
  while (!signal.aborted) {
    try {
      const body = await request(path, { signal }, async (answer) => answer.body);
      await readEvents(body, onEvent);
    } catch (error) {
      if (!(error instanceof ApiError && error.passing)) throw error;
    }
    await sleep(RECONNECT_MS);
  }
}

async function readEvents(body, onEvent) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (;;) {
    const { done, value } = await reader.read().catch(() => ({ done: true }));
    if (done) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop();
    const newest = lines.findLast((line) => line.startsWith("data:"));
    if (newest) onEvent(JSON.parse(newest.slice("data:".length)));
  }
}
