// Calls to the server. Addresses are relative, so a proxy may serve the console under any path.

import { observe } from "./clock.js";
import { isKeyWithdrawn, savedKey } from "./credentials.js";

export const Code = {
  INVALID_ARGUMENT: 3,
  NOT_FOUND: 5,
  PERMISSION_DENIED: 7,
  OUT_OF_RANGE: 11,
  UNAVAILABLE: 14,
  UNAUTHENTICATED: 16,
};

/** The reason of an error that did not come from the server. */
export const NO_ANSWER = "NO_ANSWER";

/** The reason of a 401 for a JWT. Its message says what is wrong. */
export const JWT_REFUSED = "JWT_REFUSED";

/** The reason of a sign-in that another tab has ended or replaced. */
export const SIGN_IN_CHANGED = "SIGN_IN_CHANGED";

/** The codes of errors that say nothing about the request: DEADLINE_EXCEEDED, RESOURCE_EXHAUSTED and the like. */
const PASSING = [1, 2, 4, 8, 13, Code.UNAVAILABLE];
const DEADLINE = 8000;

export class ApiError extends Error {
  /**
   * A google.rpc.Status.
   * @param {{code: number, message?: string, details?: {reason?: string, metadata?: Record<string, string>}[]}} status
   */
  constructor({ code, message, details }) {
    super(message);
    const info = details?.find((detail) => detail.reason);
    this.code = code;
    this.reason = info?.reason ?? "";
    this.metadata = info?.metadata ?? {};
    this.isPassing = PASSING.includes(code);
    /** The call may have taken effect all the same. */
    this.isInDoubt = this.isPassing && !["RECOVERING", "LIMIT_REACHED"].includes(this.reason);
  }

  /**
   * Anything thrown that is not the server's own refusal means that it was not heard from.
   * @param {unknown} error
   */
  static from(error) {
    if (error instanceof ApiError) return error;
    const details = [{ reason: NO_ANSWER }];
    return new ApiError({ code: Code.UNAVAILABLE, message: "the server did not answer", details });
  }
}

/** @param {string} why */
export function signInChanged(why) {
  return new ApiError({ code: Code.UNAUTHENTICATED, message: why, details: [{ reason: SIGN_IN_CHANGED }] });
}

/**
 * @param {string} path
 * @param {object | undefined} body
 * @param {AbortSignal} signal
 */
async function send(path, body, signal, key = savedKey()) {
  if (isKeyWithdrawn()) throw signInChanged("Another tab signed out, or signed in with another key.");
  const headers = new Headers(body && { "content-type": "application/json" });
  if (key) headers.set("authorization", `Bearer ${key}`);
  const sent = Date.now();
  const method = body ? "POST" : "GET";
  const options = { method, headers, signal, body: JSON.stringify(body) };
  const response = await fetch(path, { ...options, cache: "no-store", redirect: "manual" });
  observe(response.headers.get("date"), sent);
  if (response.ok) return response;
  const status = await response.json().catch(() => undefined);
  if (typeof status?.code === "number") throw new ApiError(status);
  // The server redirects no call, so that is a proxy on its way to a login page.
  if (response.type === "opaqueredirect" || response.status === 401 || response.status === 403) {
    throw new ApiError({ code: Code.UNAUTHENTICATED, message: "the sign-in has ended" });
  }
  throw new Error(`HTTP ${response.status}`);
}

/** @param {AbortSignal} [signal] */
function withDeadline(signal) {
  const deadline = AbortSignal.timeout(DEADLINE);
  return signal ? AbortSignal.any([signal, deadline]) : deadline;
}

/**
 * @template {keyof Replies} Method
 * @param {Method} method
 * @param {object} request
 * @param {AbortSignal} [signal]
 * @returns {Promise<Replies[Method]>}
 */
export async function call(method, request, signal) {
  return (await send(`leasehold.v1.${method}`, request, withDeadline(signal))).json();
}

/**
 * @param {string} namespace
 * @param {{key?: string, signal?: AbortSignal}} options
 * @returns {Promise<Identity>}
 */
export async function whoami(namespace, { key, signal }) {
  return (await send(`whoami?${new URLSearchParams({ namespace })}`, undefined, withDeadline(signal), key)).json();
}

/**
 * Yields the messages of a Watch, each with its size.
 * @param {object} request
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<{size: number, events?: KeyEvent[]}>}
 */
export async function* watch(request, signal) {
  const { body } = await send("leasehold.v1.LockService/Watch", request, signal);
  if (!body) return;
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  try {
    let rest = "";
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      const lines = (rest + chunk.value).split("\n");
      rest = lines.pop() ?? "";
      for (const line of lines) yield { ...JSON.parse(line), size: line.length };
    }
  } finally {
    await reader.cancel();
  }
}

/** @param {AbortSignal} signal */
export async function listNamespaces(signal) {
  const names = [];
  let pageToken = "";
  do {
    const page = await call("AdminService/ListNamespaces", { pageSize: 1000, pageToken }, signal);
    names.push(...(page.namespaces ?? []));
    pageToken = page.nextPageToken ?? "";
  } while (pageToken);
  return names;
}
