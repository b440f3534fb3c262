// All that the application's thread can ask of the engine.

import type { Grant, Json } from "../common/protocol.js";
import { acquire, campaign, claim, resume } from "./acquire.js";
import type { Link } from "./attempt.js";
import { follow } from "./follow.js";
import { gated } from "./gate.js";
import { takeAway } from "./keeper.js";
import { release, releaseSoon, stopKeeping } from "./release.js";
import { reporters } from "./reporter.js";
import { call, change } from "./retry.js";
import { runs } from "./runner.js";
import { watch } from "./watch.js";

export const operations = {
  acquire: gated(acquire),
  call: gated(call),
  change: gated(change),
  claim: gated(claim),
  release: gated(release),
  resume: gated(resume),
  campaign,
  follow,
  releaseSoon,
  runs,
  takeAway,
  watch,
  detach: (_: Link, grants: Grant[]) => stopKeeping(grants),
  write: (_: Link, id: number, bytes: Uint8Array, skipped: number) => reporters.get(id)?.write(bytes, skipped),
  progress(_: Link, id: number, progress: Json) {
    const reporter = reporters.get(id);
    if (reporter) reporter.progress = progress;
  },
  finishReports(_: Link, id: number) {
    const reporter = reporters.get(id);
    reporters.delete(id);
    return reporter?.finish();
  },
};
