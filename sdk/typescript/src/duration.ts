import { inspect } from "node:util";
import { Invalid } from "./errors.js";

/**
 * Text such as `"500ms"`, `"30s"` or `"1h 30m"`, or parts such as `{ seconds: 30 }`, which a `Temporal.Duration` has.
 * A bare number is refused, since its unit is unclear.
 */
export type Duration =
  | `${number}${string}${"s" | "m" | "h" | "d"}`
  | `${number}${"s" | "m" | "h" | "d"}`
  | { days?: number; hours?: number; minutes?: number; seconds?: number; milliseconds?: number };

const UNITS = [
  ["milliseconds", /^(ms|msecs?|millis|milliseconds?)$/, 1],
  ["seconds", /^(s|secs?|seconds?)$/, 1000],
  ["minutes", /^(m|mins?|minutes?)$/, 60_000],
  ["hours", /^(h|hrs?|hours?)$/, 3_600_000],
  ["days", /^(d|days?)$/, 86_400_000],
] as const;

export function toMilliseconds(name: string, value: unknown): number {
  const total = typeof value === "string" ? fromText(value) : fromParts(Object(value));
  if (Number.isFinite(total)) return total;
  throw new Invalid(`${name} must be a duration such as "30s" or { seconds: 30 }; it is ${inspect(value)}`);
}

function fromText(text: string): number {
  let total = 0;
  const rest = text.replace(/(\d*\.?\d+)\s*([a-z]+)/g, (_, number, unit) => {
    total += number * (UNITS.find(([, names]) => names.test(unit))?.[2] ?? Number.NaN);
    return "";
  });
  return rest.trim() || rest === text ? Number.NaN : total;
}

function fromParts(parts: Record<string, unknown>): number {
  const given = UNITS.filter(([name]) => parts[name] !== undefined);
  // A part that is passed over would silently shorten the duration.
  const hasOthers = parts.years || parts.months || parts.weeks || Object.keys(parts).length > given.length;
  if (given.length === 0 || hasOthers) return Number.NaN;
  const amount = (part: unknown) => (typeof part === "number" && part >= 0 ? part : Number.NaN);
  return given.reduce((total, [name, , size]) => total + amount(parts[name]) * size, 0);
}
