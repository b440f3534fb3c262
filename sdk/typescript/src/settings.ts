import { statSync } from "node:fs";
import { resolve } from "node:path";
import * as check from "./checks.js";
import { checkedApiKey, readApiKey, readTls } from "./common/credentials.js";
import type { Endpoint, Settings } from "./common/protocol.js";
import { type Duration, toMilliseconds } from "./duration.js";
import { Invalid } from "./errors.js";

/** `console` is one, and so are pino's and winston's loggers. */
export interface Logger {
  info(message: string): void;
  warn(message: string): void;
}

/** What is left out comes from the command line's variable of that name, such as `LEASEHOLD_API_KEY`. */
export interface ClientOptions {
  /** Servers, separated by commas. By default `127.0.0.1:7420`. */
  endpoint?: string;
  namespace?: string;
  /** The name that leases show. By default `host:pid`. */
  owner?: string;
  apiKey?: string;
  /** It holds an API key or a JWT, and may be replaced at any time. */
  apiKeyFile?: string;
  /** The path of a PEM file, as are the next two. It turns on TLS. */
  caCert?: string;
  clientCert?: string;
  clientKey?: string;
  /** How long to repeat a call that gets no answer. By default 10 s. */
  timeout?: Duration;
  /** By default, warnings go to `console.warn`. */
  logger?: Logger;
}

export interface Setup {
  settings: Settings;
  owner?: string;
  logger: Logger;
}

const DEFAULT_PORT = 7420;
const WARNINGS: Logger = { info() {}, warn: (message) => console.warn(message) };

const variable = (name: string) => process.env[`LEASEHOLD_${name}`] || undefined;

export function readSettings(options: ClientOptions): Setup {
  const { word } = check;
  const given = check.options(options, {
    ...{ endpoint: word, namespace: word, owner: word, apiKey: word, apiKeyFile: word },
    ...{ caCert: word, clientCert: word, clientKey: word, timeout: toMilliseconds, logger },
  });
  const tls = {
    caCert: pemFile("caCert", given.caCert ?? variable("CA_CERT")),
    clientCert: pemFile("clientCert", given.clientCert ?? variable("CLIENT_CERT")),
    clientKey: pemFile("clientKey", given.clientKey ?? variable("CLIENT_KEY")),
  };
  if (tls.clientKey && !tls.clientCert) throw new Invalid("clientKey needs clientCert");
  const hasTls = Boolean(tls.caCert ?? tls.clientCert);
  if (hasTls) readTls(tls);

  const addresses = (given.endpoint ?? variable("ENDPOINT") ?? "127.0.0.1").split(",").map((each) => each.trim());
  const endpoints = addresses.filter(Boolean).map((address) => endpoint(address, hasTls));
  if (endpoints.length === 0) throw new Invalid("no endpoint is given");

  // On the command line, a bare number is seconds.
  const timeout =
    given.timeout ?? toMilliseconds("LEASEHOLD_TIMEOUT", (variable("TIMEOUT") ?? "10").replace(/^[\d.]+$/, "$&s"));
  if (timeout === 0) throw new Invalid("timeout must be more than 0");

  const namespace = given.namespace ?? variable("NAMESPACE") ?? "default";
  const settings = { endpoints, namespace, timeout, tls, ...apiKey(given.apiKey, given.apiKeyFile) };
  return { settings, owner: given.owner ?? variable("OWNER"), logger: given.logger ?? WARNINGS };
}

export function logger(name: string, value: unknown): Logger {
  for (const level of ["info", "warn"]) check.callback(`${name}.${level}`, Object(value)[level]);
  return value as Logger;
}

function pemFile(name: string, path?: string): string | undefined {
  if (path?.includes("-----BEGIN")) throw new Invalid(`${name} must be the path of a PEM file, not its text`);
  return path && resolve(path);
}

function apiKey(givenKey?: string, givenFile?: string): Pick<Settings, "apiKey" | "apiKeyFile"> {
  const file = givenFile ?? (givenKey ? undefined : variable("API_KEY_FILE"));
  // A pipe can be read only once.
  if (file) return { apiKey: readApiKey(file), apiKeyFile: statSync(file).isFile() ? resolve(file) : undefined };
  const key = givenKey ?? variable("API_KEY");
  return { apiKey: key && checkedApiKey(key) };
}

function endpoint(address: string, hasTls: boolean): Endpoint {
  // Not quoted, since it may hold a password.
  if (address.includes("@")) throw new Invalid("an endpoint cannot hold a user name: use an API key");
  const bad = (why: string) => new Invalid(`bad endpoint ${JSON.stringify(address)}: ${why}`);
  const [, scheme, host, digits] = /^(?:(https?):\/\/)?(\[[\w:.%]+\]|[\w.-]+)(?::(\d+))?\/?$/.exec(address) ?? [];
  if (!host) throw bad("it must be host:port, with or without http:// or https://");
  if (scheme === "http" && hasTls) throw bad("TLS is set up, so it cannot be http://");
  const port = Number(digits ?? (scheme ? { http: 80, https: 443 }[scheme] : DEFAULT_PORT));
  if (port < 1 || port > 65535) throw bad("the port must be from 1 to 65535");
  const authority = scheme && !digits ? host : `${host}:${port}`;
  return { host: host.replace(/[[\]]/g, ""), port, secure: scheme === "https" || hasTls, authority };
}
