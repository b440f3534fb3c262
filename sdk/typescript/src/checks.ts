// Types do not bind a caller in JavaScript, and a misspelt `maxHold` or `once` would silently drop a safeguard.

import { inspect } from "node:util";
import { protoDuration } from "./common/protocol.js";
import { toMilliseconds } from "./duration.js";
import { Invalid } from "./errors.js";

/** Checks one value, and gives it as the engine takes it. */
type Check<T> = (name: string, value: unknown) => T;

function expect<T>(what: string, test: (value: unknown) => boolean): Check<T> {
  return (name, value) => {
    if (test(value)) return value as T;
    // Text is not quoted, since it may be a secret.
    const shown = typeof value === "number" || value == null ? inspect(value) : `of type ${typeof value}`;
    throw new Invalid(`${name} must be ${what}; it is ${value === "" ? "empty" : shown}`);
  };
}

const isText = (value: unknown) => typeof value === "string";
const isWhole = (least: number) => (value: unknown) => Number.isSafeInteger(value) && (value as number) >= least;

export const text = expect<string>("a string", isText);
/** The service would take "" or 0 for "not set", and so for no restriction at all. */
export const word = expect<string>("a string that is not empty", (value) => isText(value) && value !== "");
export const positive = expect<number>("a whole number, at least 1", isWhole(1));
export const count = expect<number>("a whole number, at least 0", isWhole(0));
export const flag = expect<boolean>("true or false", (value) => typeof value === "boolean");
export const callback = expect<unknown>("a function", (value) => typeof value === "function");
export const signal = expect<AbortSignal>("an AbortSignal", (value) => "throwIfAborted" in Object(value));
export const revision = expect<string>("a revision, as a string", (value) => isText(value) && /^\d+$/.test(value));
const date = expect<Date>("a Date", (value) => Number.isFinite(Object(value).getTime?.()));
const list = expect<Iterable<unknown>>("a list", (value) => !isText(value) && Symbol.iterator in Object(value));
const object = expect<object>(
  "an object",
  (value) => typeof value === "object" && !!value && !(Symbol.iterator in value),
);

export const time: Check<string> = (name, value) => date(name, value).toISOString();

export const words: Check<string[]> = (name, value) => {
  return [...new Set(list(name, value))].map((each) => word(`each of ${name}`, each));
};

export const span: Check<string> = (name, value) => {
  const milliseconds = toMilliseconds(name, value);
  if (milliseconds < 1) throw new Invalid(`${name} must be at least 1 ms`);
  return protoDuration(milliseconds);
};

export function entries<T>(check: Check<T>): Check<Record<string, T>> {
  return (name, value) => {
    return Object.fromEntries(
      Object.entries(object(name, value)).map(([key, each]) => [key, check(`${name}.${key}`, each)]),
    );
  };
}

/** Checks each option that is set, and refuses those that have no check. */
export function options<C extends Record<string, Check<unknown>>>(given: unknown, checks: C) {
  const checked: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(object("options", given))) {
    const check = Object.hasOwn(checks, name) ? checks[name] : undefined;
    if (!check) throw new Invalid(`there is no option ${name} here; there are ${Object.keys(checks).join(", ")}`);
    if (value !== undefined) checked[name] = check(name, value);
  }
  return checked as { [Name in keyof C]?: ReturnType<C[Name]> };
}
