// The API's messages as proto3 JSON gives them: 64-bit numbers and times are strings, and a field at
// its default value may be absent.

interface Lease {
  key: string;
  owner?: string;
  token: string;
  mode?: string;
  acquireTime: string;
  renewTime?: string;
  expireTime: string;
  metadata?: Record<string, string>;
  state?: string;
}

interface Waiter {
  owner?: string;
  mode?: string;
  enqueueTime: string;
}

interface KeyLock {
  key: string;
  holders?: Lease[];
  waiterCount?: number;
  waiters?: Waiter[];
  disabled?: boolean;
  disabledReason?: string;
}

interface KeyEvent {
  revision: string;
  eventTime: string;
  kind: string;
  key: string;
  lease?: Lease;
  outcome?: string;
  message?: string;
  actor?: string;
  onBehalfOf?: string;
  exitCode?: number;
  once?: string;
  waited?: string;
}

interface Attempt {
  attempt?: number;
  state: string;
  startTime?: string;
  endTime?: string;
  runner?: string;
  token?: string;
  exitCode?: number;
  message?: string;
}

interface Run extends Attempt {
  runId: string;
  scheduled?: boolean;
  triggeredBy?: string;
  triggerTime: string;
  earlierAttempts?: Attempt[];
  retryTime?: string;
  catchUp?: boolean;
  stoppedBy?: string;
  keepsOutput?: boolean;
  stopping?: boolean;
  stopTime?: string;
  timedOut?: boolean;
  args?: Record<string, string>;
  onBehalfOf?: string;
  progress?: Progress;
  tooLong?: boolean;
}

interface Progress {
  message?: string;
  fraction?: number;
}

interface Parameter {
  name: string;
  defaultValue?: string;
}

interface Job {
  name: string;
  schedule?: string;
  timeZone?: string;
  nextRunTime?: string;
  nextRunTimes?: string[];
  catchUp?: string;
  retries?: number;
  keepOutput?: boolean;
  lastSuccessTime?: string;
  overdue?: boolean;
  runnersDisagree?: boolean;
  warnings?: string[];
  parameters?: Parameter[];
  runners?: { owner?: string }[];
  runs?: Run[];
  lock?: KeyLock;
}

interface Recovery {
  paused?: boolean;
  resumeTime?: string;
  reason?: string;
}

interface HistoryPage {
  events?: KeyEvent[];
  nextPageToken?: string;
}

interface Replies {
  "LockService/Get": { lock?: KeyLock };
  "LockService/List": { locks?: KeyLock[]; nextPageToken?: string };
  "LockService/History": HistoryPage;
  "LockService/SearchHistory": HistoryPage & { warning?: string };
  "LockService/ListPastHolders": { holders?: Lease[]; nextPageToken?: string; warning?: string };
  "LockService/ListMarks": { marks?: { key: string; once: string; expireTime?: string }[]; nextPageToken?: string };
  "JobService/GetJob": { job: Job };
  "JobService/ListJobs": { jobs?: Job[]; nextPageToken?: string };
  "JobService/Trigger": { runId: string };
  "JobService/ReadOutput": { offset?: string; data?: string; complete?: boolean };
  "JobService/StopRun": { run?: Run; unchanged?: boolean };
  "JobService/DeleteJob": { deleted?: boolean };
  "AdminService/Revoke": { lease?: Lease; unchanged?: boolean };
  "AdminService/Disable": { unchanged?: boolean };
  "AdminService/Enable": { unchanged?: boolean };
  "AdminService/ListNamespaces": { namespaces?: string[]; nextPageToken?: string };
  "AdminService/GetRecovery": { recovery?: Recovery };
}

interface Identity {
  name: string | null;
  authentication: boolean;
  actions: string[];
  namespaces?: string[];
}

// The console's own types.

/** All that a link says. An empty string is a part left out. */
interface Route {
  view: string;
  namespace: string;
  key: string;
  prefix: string;
  page: string;
  run: string;
  attempt: string;
  at: string;
  since: string;
  until: string;
  kind: string;
  actor: string;
}

/** One page of a search. */
interface Found<Item> {
  items?: Item[];
  nextPageToken?: string;
  warning?: string;
}

interface Tag {
  name: string;
  props: Record<string, unknown>;
  children: (Tag | string)[];
}

type Content = Tag | string | false | undefined | Content[];

type Tone = "good" | "active" | "warn" | "bad" | "quiet";

/** What came of a dialog's call. */
interface Verdict {
  tone: Tone;
  says: Content;
  /** Sending the form again would be of no use. */
  isFinal?: boolean;
  /** It did what was asked, which the page shows, so an open dialog closes. */
  isAsAsked?: boolean;
}

/** What a view is given. */
interface Context {
  route: Route;
  /** Whether the caller's role allows an action in this namespace. */
  may(action: "trigger" | "operate"): boolean;
  /** Draws the view again now, and loads it again soon. */
  changed(): void;
}

interface View {
  title: string;
  /** The keys whose events change this view. */
  target: { key?: string; prefix?: string };
  load(signal: AbortSignal): Promise<void>;
  draw(): Content;
}
