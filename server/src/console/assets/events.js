// Events as a table.

import { h } from "./dom.js";
import { took } from "./format.js";
import { badge, caller, keyLink, quoted, table, timeOf, tokenOf, worded } from "./parts.js";

/** @type {Record<string, [Tone, string] | undefined>} */
export const KINDS = {
  EVENT_KIND_ACQUIRED: ["active", "Acquired"],
  EVENT_KIND_RELEASED: ["good", "Released"],
  EVENT_KIND_EXPIRED: ["warn", "Expired"],
  EVENT_KIND_REVOKED: ["bad", "Revoked"],
  EVENT_KIND_DISABLED: ["warn", "Disabled"],
  EVENT_KIND_ENABLED: ["good", "Enabled"],
  EVENT_KIND_TRIGGERED: ["quiet", "Triggered"],
  EVENT_KIND_FORGOTTEN: ["quiet", "Forgotten"],
  EVENT_KIND_SKIPPED: ["quiet", "Skipped"],
  EVENT_KIND_LAPSED: ["warn", "Lapsed"],
  EVENT_KIND_DELETED: ["quiet", "Deleted"],
  EVENT_KIND_RESCHEDULED: ["warn", "Rescheduled"],
};

/**
 * @param {KeyEvent} event
 * @returns {[Tone, string]}
 */
export function describe(event) {
  if (event.outcome === "OUTCOME_FAILED") return ["bad", "Failed"];
  return KINDS[event.kind] ?? ["quiet", event.kind];
}

/**
 * A lease that ends within its `min_hold` has a second event of the same kind when that has passed.
 * @param {KeyEvent} event
 */
function endsCooling({ outcome, actor, message }) {
  return outcome === "OUTCOME_UNSPECIFIED" && !actor && message === "its min_hold has passed";
}

/**
 * When the lease of a closing event ended. What time alone does is recorded a little after it happens.
 * @param {KeyEvent} event
 * @param {Lease} lease
 */
export function endOf(event, lease) {
  return Math.min(Date.parse(lease.expireTime), Date.parse(event.eventTime));
}

/**
 * @param {KeyEvent[]} events
 * @param {string} [namespace] Given when the events are of many keys, to link each.
 */
export function eventTable(events, namespace) {
  const columns = ["Time", "Event", ...(namespace ? ["Key"] : []), "Holder", "Token", "Details"];
  const rows = events.map((event) => ({
    key: event.revision,
    cells: [
      timeOf(event.eventTime),
      endsCooling(event) ? badge("quiet", "Freed") : badge(...describe(event)),
      ...(namespace ? [keyLink(namespace, event.key)] : []),
      event.lease && quoted(event.lease.owner),
      tokenOf(event.lease?.token),
      details(event),
    ],
  }));
  return table("events", columns, rows);
}

/** @param {KeyEvent} event */
function details(event) {
  const { lease, waited, exitCode, once, actor, onBehalfOf, message } = event;
  const facts = [
    lease?.state === "LEASE_STATE_ENDED" && `after ${took(endOf(event, lease) - Date.parse(lease.acquireTime))}`,
    waited && `waited ${took(parseFloat(waited) * 1000)}`,
    exitCode !== undefined && `exit code ${exitCode}`,
    once && ["mark ", quoted(once)],
    actor && ["by ", caller(actor, onBehalfOf)],
  ].filter(Boolean);
  if (!message && !facts.length) return undefined;
  return [
    message && [event.kind === "EVENT_KIND_SKIPPED" ? worded(message) : quoted(message), " "],
    h(
      "span.muted",
      {},
      facts.map((fact, index) => [index > 0 && " · ", fact]),
    ),
  ];
}
