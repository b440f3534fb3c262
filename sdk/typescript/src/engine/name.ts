import { createHash } from "node:crypto";
import { lookup } from "node:dns/promises";
import { isIP, isIPv4 } from "node:net";

/** A server's name, and its last known addresses. An outage of DNS must not cost a lease. */
export class Name {
  /** The first choice first. */
  ranked: string[] = [];
  /** The one in use. */
  address: string | undefined;
  failure = "no answer in time";
  #lookup: Promise<void> | undefined;

  constructor(
    private readonly host: string,
    private readonly namespace: string,
  ) {
    if (isIP(host)) this.#learn([host]);
  }

  /** Looks the name up, or joins the lookup under way. That may outlive the attempt that began it. */
  refresh(): Promise<void> {
    if (isIP(this.host)) return Promise.resolve();
    this.#lookup ??= lookup(this.host, { all: true })
      .then((found) => this.#learn(found.map((each) => each.address)))
      .catch((error) => {
        this.failure = error.code ?? error.message;
      })
      .finally(() => {
        this.#lookup = undefined;
      });
    return this.#lookup;
  }

  /** Leaves the address in use for the next. */
  demote(): void {
    this.address = this.ranked[(this.ranked.indexOf(this.address ?? "") + 1) % this.ranked.length];
    void this.refresh();
  }

  #learn(found: string[]): void {
    if (found.length === 0) return;
    this.ranked = rank([...new Set(found)], this.namespace);
    // Only a review moves calls to a better address, once that has answered.
    if (!this.ranked.includes(this.address ?? "")) this.address = this.ranked[0];
  }
}

/** Clients must agree, so docs/writing-a-client.md fixes the order. */
export function rank(addresses: string[], namespace: string): string[] {
  const score = (address: string) => {
    const bytes = packed(address);
    const hash = createHash("sha256").update(namespace).update(bytes).digest();
    return Buffer.concat([Buffer.of(Number(bytes.length === 4)), hash]);
  };
  return addresses.sort((one, other) => score(other).compare(score(one)));
}

function packed(address: string): Buffer {
  const plain = address.replace(/^::ffff:(?=.*\.)|%.*/gi, "");
  if (isIPv4(plain)) return Buffer.from(plain.split(".").map(Number));
  const [head = "", tail = ""] = new URL(`http://[${plain}]`).hostname.slice(1, -1).split("::");
  const hex = (groups: string) => groups.replace(/\w+:?/g, (group) => group.replace(":", "").padStart(4, "0"));
  return Buffer.from(hex(head) + hex(tail).padStart(32 - hex(head).length, "0"), "hex");
}
