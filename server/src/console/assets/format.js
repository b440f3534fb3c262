// Times and numbers in words.

import { now } from "./clock.js";

const TIME = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });
const DAY = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric" });
const DAY_AND_YEAR = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });

/**
 * A length of time in its two largest units, such as "3m 07s".
 * @param {number} milliseconds
 */
export function span(milliseconds) {
  const seconds = Math.max(0, Math.floor(milliseconds / 1000));
  const [minutes, hours, days] = [60, 3600, 86_400].map((unit) => Math.floor(seconds / unit));
  const pad = (/** @type {number} */ value) => String(value).padStart(2, "0");
  if (days) return `${days}d ${hours % 24}h`;
  if (hours) return `${hours}h ${pad(minutes % 60)}m`;
  if (minutes) return `${minutes}m ${pad(seconds % 60)}s`;
  return `${seconds}s`;
}

/**
 * Like `span`, for something that is over and may have been brief.
 * @param {number} milliseconds
 */
export function took(milliseconds) {
  return milliseconds < 1000 ? `${Math.max(0, Math.round(milliseconds))}ms` : span(milliseconds);
}

/** @param {string} time */
export function since(time) {
  return span(now() - Date.parse(time));
}

/** @param {string} time */
export function until(time) {
  return span(Date.parse(time) - now() + 999);
}

/**
 * The local time of day, with as much of the date as differs from today's.
 * @param {string | number} time
 */
export function moment(time) {
  const [date, today] = [new Date(time), new Date(now())];
  if (date.toDateString() === today.toDateString()) return TIME.format(date);
  return `${(date.getFullYear() === today.getFullYear() ? DAY : DAY_AND_YEAR).format(date)}, ${TIME.format(date)}`;
}

/** @type {Map<string, Intl.DateTimeFormat>} */
const IN_ZONE = new Map();

/**
 * A time as the author of a schedule thinks of it. It is in UTC if the browser does not know the zone.
 * @param {string} time
 * @param {string} timeZone
 * @returns {string}
 */
export function weekdayAndTime(time, timeZone) {
  try {
    const format =
      IN_ZONE.get(timeZone) ??
      new Intl.DateTimeFormat(undefined, {
        timeZone,
        weekday: "short",
        year: "numeric",
        month: "short",
        day: "numeric",
        hour: "2-digit",
        minute: "2-digit",
        second: "2-digit",
        hourCycle: "h23",
        timeZoneName: "short",
      });
    IN_ZONE.set(timeZone, format);
    return format.format(new Date(time));
  } catch {
    return time;
  }
}

/**
 * @param {number} number
 * @param {string} noun
 */
export function count(number, noun) {
  return `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;
}
