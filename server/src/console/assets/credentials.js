// This tab's API key. A key that is kept on the device only seeds new tabs, so signing in elsewhere
// never changes who this tab is.

const KEY_ITEM = "leasehold.apiKey";
const LASTING_ITEM = "leasehold.lasting";

export function savedKey() {
  return sessionStorage.getItem(KEY_ITEM);
}

/**
 * @param {string} key
 * @param {boolean} lasting Keep it beyond this tab.
 */
export function saveKey(key, lasting) {
  sessionStorage.setItem(KEY_ITEM, key);
  sessionStorage.setItem(LASTING_ITEM, String(lasting));
  if (lasting) localStorage.setItem(KEY_ITEM, key);
}

export function forgetKey() {
  if (localStorage.getItem(KEY_ITEM) === savedKey()) localStorage.removeItem(KEY_ITEM);
  sessionStorage.removeItem(KEY_ITEM);
  sessionStorage.removeItem(LASTING_ITEM);
}

/** Signs a new tab in with the device's key, if there is one. */
export function adoptLastingKey() {
  const key = localStorage.getItem(KEY_ITEM);
  if (key && !savedKey()) saveKey(key, true);
}

/** Whether this tab's key was the device's, and another tab has removed or replaced it. */
export function isKeyWithdrawn() {
  return sessionStorage.getItem(LASTING_ITEM) === "true" && localStorage.getItem(KEY_ITEM) !== savedKey();
}
