// A form that makes one call. The call cannot be taken back, so its answer is always shown.

import { focusOn, h, render, submitted } from "./dom.js";
import { notice, quoted } from "./parts.js";

export function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
}

/**
 * Stays open, with what was typed, until `act` is done or the person gives up. If it is closed
 * while `act` is under way, it opens again with the answer.
 * @param {object} question
 * @param {string} question.title
 * @param {string} question.namespace
 * @param {Content} question.explanation
 * @param {Content} [question.fields]
 * @param {{verb: string, dangerous?: boolean, act: (form: FormData) => Promise<Verdict>}} [question.action]
 *   Without one the dialog only explains.
 */
export function openDialog({ title, namespace, explanation, fields, action }) {
  const opener = lineage(document.activeElement);
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.setAttribute("aria-label", title);
  let [isBusy, wasSent] = [false, false];
  /** @type {Verdict | undefined} */
  let verdict;

  dialog.onclose = () => {
    if (isBusy || dialog.open) return;
    const isFocusLost = document.activeElement === document.body || dialog.contains(document.activeElement);
    dialog.remove();
    const nearest = opener.find((element) => element.isConnected);
    if (isFocusLost && nearest) focusOn(nearest);
  };

  /** @param {SubmitEvent} event */
  async function onsubmit(event) {
    const form = submitted(event);
    if (isBusy || !action) return;
    [isBusy, wasSent] = [true, true];
    verdict = { tone: "quiet", says: "Sent. It is too late to cancel." };
    tell();
    verdict = await action.act(form);
    isBusy = false;
    if (verdict.isAsAsked && dialog.open) return dialog.close();
    tell();
    if (verdict.isFinal) dialog.querySelector("button")?.focus();
  }

  /** The verdict is at the foot of a form that may be taller than the screen. */
  function tell() {
    draw();
    if (!dialog.open) dialog.showModal();
    dialog.scrollTop = dialog.scrollHeight;
  }

  function draw() {
    const offered = verdict?.isFinal ? undefined : action;
    const submit = { type: "submit", "aria-busy": String(isBusy) };
    render(
      dialog,
      h(
        "form",
        { onsubmit },
        h("div", {}, h("h2", {}, title), h("p.muted", {}, "In the namespace ", h("b", {}, quoted(namespace)))),
        !verdict?.isFinal && [h("p", {}, explanation), fields],
        h("div", { key: "verdict", role: "alert" }, verdict && notice(verdict.tone, verdict.says)),
        h(
          "div.controls",
          {},
          h("button", { type: "button", onclick: () => dialog.close() }, wasSent || !action ? "Close" : "Cancel"),
          offered && h(offered.dangerous ? "button.danger" : "button.primary", submit, offered.verb),
        ),
      ),
    );
  }

  draw();
  dialog.showModal();
}

/**
 * An element and all that contain it, innermost first.
 * @param {Element | null} element
 * @returns {HTMLElement[]}
 */
function lineage(element) {
  return element instanceof HTMLElement ? [element, ...lineage(element.parentElement)] : [];
}
