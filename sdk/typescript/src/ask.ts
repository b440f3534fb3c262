// Checks what a caller asks for, and puts it as the engine takes it.

import { hostname } from "node:os";
import * as check from "./checks.js";
import { type Ask, type Json, milliseconds } from "./common/protocol.js";
import { toMilliseconds } from "./duration.js";

const { count, entries, flag, positive, signal, span, text, word } = check;
const parameter = (name: string, value: unknown) => (value === null ? undefined : text(name, value));
const minHold = (name: string, value: unknown) => (toMilliseconds(name, value) ? span(name, value) : undefined);

const LEASE = { ttl: span, maxHold: span, owner: word, metadata: entries(text), signal };
const MARK = { once: word, remember: span };
const TRY = { ...LEASE, ...MARK, shared: flag, limit: positive, minHold, renew: flag };
const SCHEDULE = { cron: word, timeZone: word, catchUp: span, retries: count };

const KINDS = {
  tryLock: ["Acquire", 0, TRY],
  lock: ["Acquire", Infinity, { ...TRY, wait: toMilliseconds }],
  lockAll: ["AcquireAll", Infinity, { ...LEASE, shared: flag, wait: toMilliseconds }],
  claim: ["Claim", 0, { ...LEASE, ...MARK, count }],
  lead: ["Acquire", Infinity, LEASE],
  serve: ["NextRun", 0, { ...LEASE, ...SCHEDULE, params: entries(parameter), keepOutput: flag, alertAfter: span }],
} as const;

export function toAsk(kind: keyof typeof KINDS, keys: string[], options: unknown, clientsOwner?: string): Ask {
  const [method, usualWait, checks] = KINDS[kind];
  const given: Json = check.options(options, checks);
  const { signal: _, wait = usualWait, renew = true, shared, cron, params = {}, ...terms } = given;
  const parameters = Object.entries(params).map(([name, defaultValue]) => ({ name, defaultValue }));
  Object.assign(terms, {
    // Always named: a server would use our address, which may change when a call is repeated.
    owner: terms.owner ?? clientsOwner ?? `${hostname()}:${process.pid}`,
    mode: shared || terms.limit ? "MODE_SHARED" : undefined,
    schedule: cron,
    // An older server refuses the fields that it does not know, so those that are off stay out.
    parameters: parameters.length > 0 ? parameters : undefined,
    retries: terms.retries || undefined,
    keepOutput: terms.keepOutput || undefined,
  });
  return { method, keys, terms, wait, renew, maxHold: terms.maxHold ? milliseconds(terms.maxHold) : Infinity };
}
