// The work of the conformance driver: lines in a file, by which the suite judges who worked when.

import { appendFileSync, existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import type { Tenure } from "leasehold";

const STEP = 20;

export interface Work {
  ledger: string;
  name: string;
  steps?: number;
  stubborn?: boolean;
  report?: boolean;
}

export async function doWork(work: Work, lease: Tenure, tokens: [key: string, token: number][], onBegin?: () => void) {
  const write = (mark: string) => {
    for (const [key, token] of tokens) appendFileSync(work.ledger, `${work.name} ${key} ${token} ${mark}\n`);
  };
  const orders = `${work.ledger}.${tokens[0]?.[1]}`;
  write("begin");
  try {
    onBegin?.();
    for (let steps = 0, wasTold = false; ; steps++) {
      if (lease.signal.aborted && !wasTold) {
        wasTold = true;
        write("told");
        if (!work.stubborn) return;
      }
      if (existsSync(`${orders}.fail`)) throw new Error("planned failure");
      if (existsSync(`${orders}.done`) || steps === work.steps) return;
      write("step");
      await sleep(STEP);
    }
  } finally {
    write("end");
  }
}
