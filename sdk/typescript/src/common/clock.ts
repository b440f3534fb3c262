// Fake timers replace Date, performance.now and process.hrtime, but not process.uptime.
const uptime = process.uptime.bind(process);
let offset: number | undefined;

/** Monotonic milliseconds, on the scale of the application's thread. */
export function now(): number {
  return uptime() * 1000 + (offset ?? 0);
}

/**
 * Gives the engine's thread a recent reading of the application's clock, since Bun and Deno start each thread's at 0.
 * The engine's clock is then never ahead, so no deadline that it works out is too late.
 */
export function catchUp(reading: number): void {
  offset = Math.max(offset ?? -Infinity, reading - uptime() * 1000);
}
