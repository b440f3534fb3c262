// The form that asks for an API key, and what takes its place behind a sign-in proxy.

import { ApiError, Code, JWT_REFUSED, whoami } from "./api.js";
import { saveKey } from "./credentials.js";
import { h, submitted } from "./dom.js";
import { empty, notice, quoted } from "./parts.js";

/**
 * Returns a function that draws the form.
 * @param {object} options
 * @param {string} options.namespace
 * @param {string} options.problem Why the last key is no good, if there was one.
 * @param {() => void} options.redraw
 * @param {() => void} options.signedIn
 */
export function signInForm({ namespace, problem, redraw, signedIn }) {
  /** @param {SubmitEvent} event */
  async function onsubmit(event) {
    const form = submitted(event);
    const key = String(form.get("key")).trim();
    problem = await check(namespace, key);
    if (problem) return redraw();
    saveKey(key, form.has("lasting"));
    signedIn();
  }

  const input = { name: "key", type: "password", required: true, autofocus: true, autocomplete: "current-password" };
  return () =>
    h(
      "form.card.sign-in",
      { onsubmit },
      h("h1", {}, "Sign in"),
      h(
        "p.muted",
        {},
        "This server asks for an API key. An operator makes one with ",
        h("code", {}, "leasehold api-key"),
        ".",
      ),
      h("label.field", {}, "API key", h("input", input)),
      h("label.check", {}, h("input", { type: "checkbox", name: "lasting" }), "Stay signed in on this device"),
      h("div", { role: "alert" }, problem && notice("bad", problem)),
      h("button.primary", { type: "submit" }, "Sign in"),
    );
}

/** @param {ApiError} error */
export function signedOutView(error) {
  const again = h("button.primary", { onclick: () => location.reload() }, "Sign in again");
  return h("section.card", {}, empty("Not signed in", quoted(error.message), again));
}

/**
 * Says what is wrong with a key, if anything.
 * @param {string} namespace
 * @param {string} key
 */
async function check(namespace, key) {
  if (!/^[!-~]+$/.test(key)) return "An API key has no spaces or accented letters. Check what was pasted.";
  try {
    await whoami(namespace, { key });
    return "";
  } catch (thrown) {
    const { code, reason, message } = ApiError.from(thrown);
    const isUnknown = code === Code.UNAUTHENTICATED && reason !== JWT_REFUSED;
    return isUnknown ? "The server does not know this key." : `Cannot sign in: ${message}.`;
  }
}
