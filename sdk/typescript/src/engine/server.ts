import http from "node:http";
import https from "node:https";
import { isIP } from "node:net";
import { readTls } from "../common/credentials.js";
import type { Endpoint, TlsFiles } from "../common/protocol.js";
import { Name } from "./name.js";

/** No limit on open connections, so that no number of waiters can hold up a renewal. `timeout` closes idle ones. */
const POOL = { keepAlive: true, maxFreeSockets: 32, timeout: 30_000 };

/** One endpoint, and its connections. */
export class Server {
  readonly name: Name;
  /** When it last answered a call. */
  answered = -Infinity;
  #agent: http.Agent | undefined;

  constructor(
    readonly endpoint: Endpoint,
    private readonly tls: TlsFiles,
    namespace: string,
  ) {
    this.name = new Name(endpoint.host, namespace);
  }

  post(address: string, path: string, headers: http.OutgoingHttpHeaders): http.ClientRequest {
    const { host, port, secure, authority } = this.endpoint;
    this.#agent ??= secure ? this.#secureAgent() : new http.Agent(POOL);
    const options = {
      method: "POST",
      host: address,
      port,
      path,
      agent: this.#agent,
      headers: { host: authority, ...headers },
    };
    if (!secure) return http.request(options);
    return https.request({ ...options, servername: isIP(host) ? "" : host, rejectUnauthorized: true });
  }

  /** Later calls connect afresh, with the TLS files as they are then. Calls under way go on. */
  disconnect(): void {
    if (!this.#agent) return;
    this.#agent.maxFreeSockets = 0;
    for (const socket of Object.values(this.#agent.freeSockets).flat()) socket?.destroy();
    this.#agent = undefined;
  }

  #secureAgent(): https.Agent {
    try {
      return new https.Agent({ ...POOL, ...readTls(this.tls) });
    } catch (error) {
      // The files were good once, so they are most likely being replaced just now. That is an outage, not Invalid.
      throw new Error((error as Error).message);
    }
  }
}
