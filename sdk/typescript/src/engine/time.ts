/** Waits for that long, or until the signal aborts. It never throws. */
export async function doze(milliseconds: number, signal?: AbortSignal): Promise<void> {
  if (signal?.aborted) return;
  await new Promise<void>((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, Math.max(0, milliseconds));
    signal?.addEventListener("abort", wake);
  });
}

/** Gives the work's result, or undefined once the time is up or the signal aborts. The work goes on. */
export async function within<T>(milliseconds: number, work: Promise<T>, signal?: AbortSignal): Promise<T | undefined> {
  const done = new AbortController();
  const stop = () => done.abort(null);
  if (signal?.aborted) stop();
  signal?.addEventListener("abort", stop);
  try {
    return await Promise.race([work, doze(milliseconds, done.signal) as Promise<undefined>]);
  } finally {
    stop();
    signal?.removeEventListener("abort", stop);
  }
}

export function jittered(milliseconds: number): number {
  return milliseconds * (0.5 + Math.random() / 2);
}
