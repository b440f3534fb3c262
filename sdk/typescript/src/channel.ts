import { type Json, MAX_BATCH } from "./common/protocol.js";
import type { operations } from "./engine/operations.js";
import type { Setup } from "./settings.js";
import { type Log, type Thread, thread } from "./thread.js";

type Operations = typeof operations;
type Name = keyof Operations;
type Args<N extends Name> = Parameters<Operations[N]> extends [unknown, ...infer Rest] ? Rest : never;
type Result<N extends Name> = Awaited<ReturnType<Operations[N]>>;
type Item<N extends Name> = Result<N> extends AsyncGenerator<infer T> ? T : never;

/** One client's way to the engine. Each operation is one of engine/operations.ts. */
export class Channel {
  readonly namespace: string;
  /** It is the same for clients whose keys are the same locks. */
  readonly scope: string;
  readonly owner: string | undefined;
  readonly log: Log;
  readonly #settings: string;

  constructor({ settings, owner, logger }: Setup) {
    this.namespace = settings.namespace;
    this.scope = `${settings.namespace} ${settings.endpoints.map(({ authority }) => authority).sort()}`;
    this.owner = owner;
    this.log = (level, text) => logger[level](`leasehold: ${text}`);
    this.#settings = JSON.stringify(settings);
  }

  /** Starts an operation, and does not wait for it. */
  send<N extends Name>(engine: Thread, operation: N, args: Args<N>): void {
    engine.post({ kind: "start", settings: this.#settings, operation, args });
  }

  /** It may still give a result after the signal has aborted, if the engine had one by then. */
  async run<N extends Name>(operation: N, args: Args<N>, signal?: AbortSignal, engine = thread()): Promise<Result<N>> {
    signal?.throwIfAborted();
    const message = { kind: "start", id: engine.newId(), settings: this.#settings, operation, args } as const;
    return (await engine.ask(message, this.log, signal)) as Result<N>;
  }

  /** The engine works on the next item only once that is asked for. */
  async *stream<N extends Name>(operation: N, args: Args<N>, signal?: AbortSignal): AsyncGenerator<Item<N>, void> {
    signal?.throwIfAborted();
    const engine = thread();
    const id = engine.newId();
    try {
      let step = engine.ask({ kind: "start", id, settings: this.#settings, operation, args }, this.log, signal);
      for (;;) {
        const { value, done } = (await step) as IteratorResult<Item<N>>;
        if (done) return;
        yield value;
        signal?.throwIfAborted();
        step = engine.ask({ kind: "next", id }, this.log, signal);
      }
    } finally {
      await engine.ask({ kind: "close", id }, this.log);
    }
  }

  /** Reads up to `limit` items of a list. With a `limit` of null, the call takes no page size. */
  async pages(
    method: string,
    request: Json,
    field: string,
    limit: number | null,
    signal?: AbortSignal,
  ): Promise<Json[]> {
    const items: Json[] = [];
    for (let pageToken: string | undefined; pageToken !== "" && items.length < (limit ?? Infinity); ) {
      const pageSize = limit === null ? undefined : Math.min(MAX_BATCH, limit - items.length);
      const page = await this.run("call", [method, { ...request, pageSize, pageToken }], signal);
      if (page.warning) this.log("warn", page.warning);
      items.push(...page[field]);
      pageToken = page.nextPageToken ?? "";
    }
    return items;
  }
}
