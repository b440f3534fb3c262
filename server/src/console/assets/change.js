// An operator's change: asks for a reason, makes the call, and reads what came of it.

import { ApiError, call } from "./api.js";
import { now } from "./clock.js";
import { openDialog } from "./dialog.js";
import { h } from "./dom.js";
import { worded } from "./parts.js";

/** How far the page's clock may be ahead of the database's. */
const CLOCK_ERROR = 2000;

/**
 * @param {Context} context
 * @param {object} change
 * @param {string} change.key
 * @param {string} change.title
 * @param {Content} change.explanation
 * @param {string} change.verb
 * @param {boolean} [change.dangerous]
 * @param {Content} [change.choices] More of the form.
 * @param {string[]} change.kinds Those of the events that may record it.
 * @param {Content} change.done What to say if it worked.
 * @param {(reason: string, form: FormData) => Promise<Content>} change.act Gives why nothing changed, if so.
 */
export function confirmChange({ route: { namespace }, changed }, change) {
  const { key, title, explanation, verb, dangerous, choices, done } = change;
  /** @type {{reason: string, sent: number}[]} */
  const tries = [];

  /**
   * A repeat changes nothing, and a browser may repeat a call by itself when its connection breaks.
   * But a change that was made is an event with its reason, whatever became of the answer.
   */
  async function wasMadeEarlier() {
    const startTime = new Date(tries[0].sent - CLOCK_ERROR).toJSON();
    const { events = [] } = await call("LockService/SearchHistory", { namespace, key, kinds: change.kinds, startTime });
    return events.some(({ message }) => tries.some(({ reason }) => `: ${message}`.endsWith(`: ${reason}`)));
  }

  /**
   * @param {FormData} form
   * @returns {Promise<Verdict>}
   */
  async function act(form) {
    const reason = String(form.get("reason")).trim();
    tries.push({ reason, sent: now() });
    try {
      const why = await change.act(reason, form);
      if (!why) return { tone: "good", says: [h("b", {}, "Done. "), done], isFinal: true, isAsAsked: true };
      if (await wasMadeEarlier())
        return { tone: "good", says: [h("b", {}, "Done by an earlier try. "), done], isFinal: true };
      return { tone: "warn", says: [h("b", {}, "Nothing changed. "), why], isFinal: !choices };
    } catch (thrown) {
      const { isInDoubt, message } = ApiError.from(thrown);
      const says = isInDoubt
        ? [h("b", {}, "It may or may not have happened: "), worded(message), ". Try again to find out."]
        : [h("b", {}, "Refused: "), worded(message), "."];
      return { tone: "bad", says };
    } finally {
      changed();
    }
  }

  const input = { name: "reason", required: true, pattern: ".*\\S.*", autocomplete: "off", autofocus: true };
  const reason = h("label.field", {}, "Reason", h("input", { ...input, placeholder: "Kept in the key's history" }));
  openDialog({ title, namespace, explanation, fields: [reason, choices], action: { verb, dangerous, act } });
}
