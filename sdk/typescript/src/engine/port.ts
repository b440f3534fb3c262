import { parentPort } from "node:worker_threads";
import type { FromEngine, Level } from "../common/protocol.js";
import type { Link } from "./attempt.js";

/** One request of the application's. */
export interface Caller extends Link {
  log(level: Level, text: string): void;
}

export function post(message: FromEngine): void {
  parentPort?.postMessage(message);
}

/** Gives a function that logs a failure, unless the last was of the same kind. With no error, it starts afresh. */
export function failureLog(caller: Caller, subject: string): (error?: Error) => void {
  let last: string | undefined;
  return (error) => {
    if (error && error.name !== last) caller.log("warn", `${subject}, and keeps trying: ${error.message}`);
    last = error?.name;
  };
}
