// How a lock and its leases look.

import { now } from "./clock.js";
import { h } from "./dom.js";
import { until } from "./format.js";
import { badge } from "./parts.js";

/** @param {Lease} lease */
function isLive(lease) {
  return lease.state === "LEASE_STATE_HELD";
}

/**
 * @param {Lease} lease
 * @returns {[Tone, string]}
 */
function stateOf(lease) {
  if (lease.state === "LEASE_STATE_REVOKED") return ["bad", "Revoked"];
  if (lease.state === "LEASE_STATE_COOLING") return ["quiet", "Cooling"];
  return ["active", lease.mode === "MODE_SHARED" ? "Shared" : "Held"];
}

/** @param {Lease} lease */
export function leaseBadge(lease) {
  return badge(...stateOf(lease));
}

/**
 * The lease that stands for a lock with several: the oldest that is live.
 * @param {KeyLock} lock
 */
export function mainLease({ holders = [] }) {
  return holders.find(isLive) ?? holders.at(0);
}

/** @param {KeyLock} lock */
export function lockBadges(lock) {
  const lease = mainLease(lock);
  if (!lease && !lock.disabled) return badge("quiet", lock.waiterCount ? "Awaited" : "Free");
  return h("span.badges", {}, lease && leaseBadge(lease), lock.disabled && badge("warn", "Disabled"));
}

/**
 * A bar that drains from the last renewal to the expiry.
 * @param {Lease} lease
 */
export function timeLeft(lease) {
  const end = Date.parse(lease.expireTime);
  const whole = Math.max(1, end - Date.parse(lease.renewTime ?? lease.acquireTime));
  const share = Math.min(1, Math.max(0, (end - now()) / whole));
  // A healthy holder renews long before this.
  const tone = isLive(lease) && share < 0.3 ? "warn" : stateOf(lease)[0];
  return h(
    "span.time-left",
    {},
    h("span.bar", { "data-tone": tone, "--share": share.toFixed(3) }),
    h("span", {}, until(lease.expireTime)),
  );
}
