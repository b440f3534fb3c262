import type { Json } from "../common/protocol.js";
import { Attempt, type Link } from "./attempt.js";
import { FOR_EVER, Retry } from "./retry.js";

/** Gives whole snapshots as `locks`, and `events`, in order and once. Once started, it outlasts any outage. */
export async function* watch(link: Link, target: Json, after: string): AsyncGenerator<Json> {
  let retry = new Retry(link, { awaitsRoom: true });
  let afterRevision = after;
  for (;;) {
    let locks: Json[] = [];
    try {
      for await (const { revision, snapshot, events } of new Attempt(link).stream("Watch", {
        ...target,
        afterRevision,
      })) {
        retry = new Retry(link, FOR_EVER);
        // A part of a snapshot has the revision 0, and a watch that breaks off there needs a whole new one.
        if (snapshot || revision !== "0") afterRevision = revision;
        if (snapshot) locks.push(...snapshot.locks);
        if (snapshot?.complete) {
          yield { revision, locks };
          locks = [];
        }
        if (events.length > 0) yield { events };
      }
    } catch (error) {
      await retry.pause(error);
    }
  }
}
