import { now } from "../common/clock.js";
import { readApiKey } from "../common/credentials.js";
import type { Settings } from "../common/protocol.js";
import { type Memory, memoryOf } from "./memory.js";
import { review } from "./review.js";
import { Server } from "./server.js";

const BETWEEN_REVIEWS = 5000;
const REREAD_KEY_AFTER = 1000;

/** A client's servers. Calls move to the next when theirs fails, and reviews bring them back. */
export class Service {
  readonly servers: Server[];
  /** The namespace by which addresses are ranked, and on which a proxy hashes. */
  readonly affinity: string;
  /** If it is set, it answers in place of the servers. */
  readonly memory: Memory | undefined;
  /** It counts the moves, and so says which server is in use. */
  turn = 0;
  /** Set from a failure until a review finds a server that answers. Meanwhile calls do not name their namespace. */
  hasFailed = false;
  #reviewAt = now() + BETWEEN_REVIEWS;
  #keyReadAt = -Infinity;
  #apiKeys: (string | undefined)[];

  constructor(readonly settings: Settings) {
    this.affinity = /^[!-~]{1,63}$/.test(settings.namespace) ? settings.namespace : "default";
    this.servers = settings.endpoints.map((endpoint) => new Server(endpoint, settings.tls, this.affinity));
    this.memory = settings.inMemory ? memoryOf(settings.namespace) : undefined;
    this.#apiKeys = [settings.apiKey];
  }

  server(turn: number): Server {
    return this.servers[turn % this.servers.length] as Server;
  }

  /** How many moves it takes to have tried every address of every endpoint. */
  get round(): number {
    return this.servers.length * Math.max(1, ...this.servers.map((server) => server.name.ranked.length));
  }

  /** Only the first of the calls that fail together acts. */
  moveOn(turn: number): void {
    if (this.turn !== turn) return;
    this.turn += 1;
    this.hasFailed = true;
    this.#reviewAt = now() + BETWEEN_REVIEWS;
    this.server(turn).disconnect();
    this.server(turn).name.demote();
  }

  isUsing(server: Server, address: string): boolean {
    return server === this.server(this.turn) && server.name.address === address;
  }

  /** Sends later calls to that address, unless one has failed since `turn`. */
  moveBack(turn: number, server: Server, address: string): void {
    if (this.turn !== turn) return;
    this.hasFailed = false;
    if (this.isUsing(server, address)) return;
    this.server(turn).disconnect();
    server.name.address = address;
    do this.turn += 1;
    while (this.server(this.turn) !== server);
  }

  /** Only calls start reviews, so an idle client makes none. */
  reviewIfDue(): void {
    if (now() < this.#reviewAt) return;
    this.#reviewAt = now() + BETWEEN_REVIEWS;
    void review(this);
  }

  /** The key, and then the one before it, for a server that does not know the new one yet. */
  apiKeys(): (string | undefined)[] {
    if (this.settings.apiKeyFile && now() - this.#keyReadAt >= REREAD_KEY_AFTER) {
      this.#keyReadAt = now();
      try {
        const key = readApiKey(this.settings.apiKeyFile);
        if (key !== this.#apiKeys[0]) this.#apiKeys = [key, this.#apiKeys[0]];
      } catch {
        // A file that is missing or empty is most likely being replaced just now.
      }
    }
    return this.#apiKeys;
  }
}
