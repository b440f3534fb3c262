import type { ClientRequest, IncomingMessage } from "node:http";
import { now } from "../common/clock.js";
import type { Json } from "../common/protocol.js";
import { Invalid, LeaseholdError, LimitReached, Unavailable } from "../errors.js";
import { asWaiter, makeRoom } from "./descriptors.js";
import { lacks } from "./memory.js";
import { watchRoute } from "./probes.js";
import type { Server } from "./server.js";
import type { Service } from "./service.js";
import { fromStatus } from "./status.js";
import { within } from "./time.js";

/** However long the client's timeout, a silent server must leave time for the others. */
export const LONGEST_ATTEMPT = 5000;
/** For NextRun and AttendRun, which the service holds for up to 3 s. */
export const LONGEST_POLL = 3000 + LONGEST_ATTEMPT;
const CONNECT_TIMEOUT = 2000;
/** A call that is granted sooner needs no probe. */
const FIRST_PROBE = 500;
/** A stream has a heartbeat every 5 s, so it needs no probes until one is late. */
const LATE_HEARTBEAT = 6000;
/** A balancer may send the probes to another server than the stream's. */
const LONGEST_SILENCE = 15_000;
/** The service hangs up on a larger one before it is all sent, which would look like an outage. */
const LARGEST_BODY = 4 << 20;

/** A service, and the signal that cancels one caller's use of it. */
export interface Link {
  service: Service;
  signal?: AbortSignal;
}

/** What decides which server gets a call. */
export interface Route {
  server: Server;
  address: string;
  namesNamespace: boolean;
}

export class Silence extends Error {}

/** One call to one server. If that server fails, later calls go to the next, unless the call was given a route. */
export class Attempt {
  readonly turn: number;
  readonly server: Server;
  /** No later than the moment at which the call was sent. */
  started = now();
  /** Whether the call may have taken effect. */
  sent = false;
  readonly #link: Link;
  #route: Route | undefined;
  #request: ClientRequest | undefined;
  #interrupted: Error | undefined;
  #interrupt: (error: Error) => void = () => {};
  #isClosed = false;

  constructor(link: Link, { route, turn = link.service.turn }: { route?: Route; turn?: number } = {}) {
    link.service.reviewIfDue();
    this.#link = link;
    this.#route = route;
    this.turn = route ? -1 : turn;
    this.server = route?.server ?? link.service.server(turn);
  }

  /** If the call `waits` in line, a frozen server is noticed long before the timeout. */
  call(method: string, request: Json, timeout: number, waits = false): Promise<Json> {
    const { service, signal } = this.#link;
    if (service.memory) return service.memory.call(method, request, signal);
    const exchange = async () => this.#message(await text(await this.#open(method, request)));
    if (!waits) return this.#step(timeout, undefined, exchange);
    return asWaiter(this, () => this.#step(timeout, FIRST_PROBE, exchange));
  }

  async *stream(method: string, request: Json): AsyncGenerator<Json> {
    if (this.#link.service.memory) throw lacks(method);
    try {
      const response = await this.#step(LONGEST_SILENCE, LATE_HEARTBEAT, () => this.#open(method, request));
      const pieces = response[Symbol.asyncIterator]();
      const lines = [""];
      const nextMessage = async () => {
        while (lines.length === 1) {
          const { value, done } = await pieces.next();
          if (done) throw new Error("the stream ended");
          const [rest, ...more] = (value as string).split("\n");
          lines[0] += rest as string;
          lines.push(...more);
        }
        return this.#message(lines.shift() as string);
      };
      for (;;) yield await this.#step(LONGEST_SILENCE, LATE_HEARTBEAT, nextMessage);
    } finally {
      this.close();
    }
  }

  /** Hangs up. That is no fault of the server's. */
  close(): void {
    this.#isClosed = true;
    this.#fail(new Error("the call was closed"));
  }

  #fail(error: Error): void {
    this.#interrupted ??= error;
    this.#interrupt(error);
    this.#request?.destroy();
  }

  /** Waits for a part of the call, within the timeout and the caller's signal. */
  async #step<T>(timeout: number, probeAfter: number | undefined, work: () => Promise<T>): Promise<T> {
    const { service, signal } = this.#link;
    signal?.throwIfAborted();
    const close = () => this.close();
    const timer = setTimeout(() => this.#fail(new Silence("no answer in time")), timeout);
    signal?.addEventListener("abort", close);
    let unwatch: (() => void) | undefined;
    try {
      this.#route ??= await this.#findRoute(timeout);
      if (this.#interrupted) throw this.#interrupted;
      if (probeAfter !== undefined) {
        unwatch = watchRoute(service, this.#route, { from: now() + probeAfter, onFrozen: (why) => this.#fail(why) });
      }
      return await new Promise<T>((resolve, reject) => {
        this.#interrupt = reject;
        work().then(resolve, reject);
      });
    } catch (error) {
      signal?.throwIfAborted();
      throw this.#failOver(error as NodeJS.ErrnoException);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", close);
      unwatch?.();
    }
  }

  async #findRoute(timeout: number): Promise<Route> {
    const { name, endpoint } = this.server;
    if (!name.address) await within(timeout, name.refresh(), this.#link.signal);
    if (!name.address) throw new Error(`the DNS lookup of ${endpoint.host} failed: ${name.failure}`);
    return { server: this.server, address: name.address, namesNamespace: !this.#link.service.hasFailed };
  }

  #failOver(cause: NodeJS.ErrnoException): Error {
    const error =
      cause instanceof LeaseholdError
        ? cause
        : new Unavailable(`cannot reach ${this.server.endpoint.authority}: ${cause.message}`, { cause });
    // In a recovery every server says the same, and a healthy one says SUPERSEDED.
    const isDown = error instanceof Unavailable && error.reason !== "RECOVERING" && error.reason !== "SUPERSEDED";
    if (cause.code === "EMFILE") makeRoom();
    else if ((isDown || error instanceof LimitReached) && !this.#isClosed) this.#link.service.moveOn(this.turn);
    return error;
  }

  /** Sends the call, and throws its refusal if the answer is one. */
  async #open(method: string, request: Json): Promise<IncomingMessage> {
    const { service } = this.#link;
    const body = Buffer.from(JSON.stringify({ namespace: service.settings.namespace, ...request }));
    if (body.length > LARGEST_BODY) throw new Invalid(`a request may take ${LARGEST_BODY >> 20} MiB at most`);
    this.started = now();
    let refusal: Error | undefined;
    for (const apiKey of service.apiKeys()) {
      const response = await this.#post(pathOf(method), apiKey, body);
      if (response.statusCode === 200) return response;
      refusal = fromStatus(parse(await text(response)), response.statusCode ?? 0, this.server.endpoint.authority);
      if (response.statusCode !== 401 || this.#interrupted) break;
    }
    throw refusal;
  }

  #post(path: string, apiKey: string | undefined, body: Buffer): Promise<IncomingMessage> {
    const { address, namesNamespace } = this.#route as Route;
    const request = this.server.post(address, path, {
      "content-type": "application/json",
      "content-length": body.length,
      ...(namesNamespace && { "leasehold-namespace": this.#link.service.affinity }),
      ...(apiKey && { authorization: `Bearer ${apiKey}` }),
    });
    this.#request = request;
    this.sent = true;
    request.once("socket", (socket) => {
      if (!socket.connecting) return;
      this.sent = false;
      const timer = setTimeout(() => this.#fail(new Silence("no connection in time")), CONNECT_TIMEOUT);
      request.once("close", () => clearTimeout(timer));
      socket.once("connect", () => {
        this.sent = true;
        clearTimeout(timer);
      });
    });
    return new Promise((resolve, reject) => {
      // A stream may break while nobody reads it. The next read then throws.
      request.once("response", (response) => resolve(response.setEncoding("utf8").on("error", () => {})));
      request.on("error", reject).end(body);
    });
  }

  #message(line: string): Json {
    const message = parse(line);
    if (typeof message !== "object" || message === null) throw new Error("the answer is not JSON");
    if (message.error) throw fromStatus(message.error, 500, this.server.endpoint.authority);
    this.server.answered = now();
    return message;
  }
}

function pathOf(method: string): string {
  const isAdmin = ["Revoke", "Disable", "Enable", "Forget"].includes(method);
  const service = isAdmin ? "Admin" : /Trigger|Job|Run|Output|Progress/.test(method) ? "Job" : "Lock";
  return `/leasehold.v1.${service}Service/${method}`;
}

function text(response: IncomingMessage): Promise<string> {
  let all = "";
  response.on("data", (piece) => {
    all += piece;
  });
  return new Promise((resolve, reject) => response.on("end", () => resolve(all)).on("error", reject));
}

function parse(json: string): Json | undefined {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}
