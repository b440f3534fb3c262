import type { Json } from "../common/protocol.js";
import { Denied, LeaseholdError, NoSuchRun } from "../errors.js";
import type { Link } from "./attempt.js";
import { call, FOR_EVER, type Patience } from "./retry.js";
import { doze } from "./time.js";

const POLL = 500;

export interface Piece {
  run: Json;
  attempt: number;
  output: string;
  skipped: number;
}

/** Gives a run's output and each change in it, through all its attempts. Once started, it outlasts any outage. */
export async function* follow(link: Link, job: string, runId: string, withOutput: boolean): AsyncGenerator<Piece> {
  let readsOutput = withOutput;
  let [attempt, offset, decoder] = [1, 0, new TextDecoder()];
  let shown: string | undefined;
  for (;;) {
    const patience = shown ? FOR_EVER : undefined;
    const read = readsOutput ? await readOutput(link, { job, runId, attempt, offset }, patience) : undefined;
    readsOutput = read !== undefined;
    const run: Json = read?.run ?? (await findRun(link, job, runId, patience));
    const data = Buffer.from(read?.data ?? "", "base64");
    const skipped = Math.max(0, Number(read?.offset ?? 0) - offset);
    const output = decoder.decode(data, { stream: !read?.complete });
    offset += skipped + data.length;
    const [before, latest] = [shown, run.attempt || 1];
    shown = JSON.stringify(run);
    if (output || shown !== before) yield { run, attempt: read ? attempt : latest, output, skipped };

    if (read?.complete && attempt < latest) [attempt, offset, decoder] = [attempt + 1, 0, new TextDecoder()];
    else if (/PENDING|RUNNING/.test(run.state) || read?.complete === false) await doze(POLL, link.signal);
    else return;
  }
}

/** Gives nothing if the caller's role may not read output, or the server lacks the call. */
async function readOutput(link: Link, request: Json, patience?: Patience): Promise<Json | undefined> {
  try {
    return await call(link, "ReadOutput", request, patience);
  } catch (error) {
    if (error instanceof Denied || (error as Error).constructor === LeaseholdError) return undefined;
    throw error;
  }
}

async function findRun(link: Link, job: string, runId: string, patience?: Patience): Promise<Json> {
  const run = (await call(link, "GetJob", { job }, patience)).job.runs.find((each: Json) => each.runId === runId);
  if (!run) throw new NoSuchRun("the run is not among the job's last 20");
  return run;
}
