import { readFileSync } from "node:fs";
import { createSecureContext } from "node:tls";
import { Invalid } from "../errors.js";
import type { TlsFiles } from "./protocol.js";

export function checkedApiKey(key: string): string {
  if (!/^[!-~]+$/.test(key.trim())) throw new Invalid("an API key is one word of printable ASCII");
  return key.trim();
}

export function readApiKey(file: string): string {
  let content: Buffer;
  try {
    content = readFileSync(file);
  } catch (error) {
    // The path is left out, since a key may have been given in its place.
    throw new Invalid(`cannot read the API key's file: ${(error as NodeJS.ErrnoException).code}`);
  }
  // PowerShell writes UTF-16.
  return checkedApiKey(content.toString(content[0] === 0xff ? "utf16le" : "utf8"));
}

/** Reads the files as they are now. */
export function readTls(files: TlsFiles): { ca?: string; cert?: string; key?: string } {
  const read = (file?: string) => file && readFileSync(file, "utf8");
  try {
    const pems = {
      ca: read(files.caCert),
      cert: read(files.clientCert),
      key: read(files.clientKey ?? files.clientCert),
    };
    // Node would take an empty file for none, and trust the system's authorities.
    if (files.caCert && !pems.ca?.includes("CERTIFICATE-----")) throw new Error("caCert holds no certificate");
    createSecureContext(pems);
    return pems;
  } catch (error) {
    throw new Invalid(
      `cannot use ${Object.values(files).filter(Boolean).join(", ")} for TLS: ${(error as Error).message}`,
    );
  }
}
