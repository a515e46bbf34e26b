// What `/state` and `/records` send, as far as the page uses it. docs/usage.md explains the fields.

interface Backing {
  path: string;
  state: string;
  note: string;
  bytes_used: number;
  bytes_free: number;
  corrupt_total: number;
  io_errors_total: number;
  errors_since_clear: number | null;
  model: string | null;
  serial: string | null;
  smart: string | null;
  last_corrected_read: number | null;
  site: string | null;
}

interface Task {
  name: string;
  bytes_done: number;
  bytes_total: number;
  bytes_per_second: number;
  seconds_left: number | null;
}

interface Flow {
  from: string;
  to: string;
  bytes: number;
}

interface RepairRun {
  has_ended: boolean;
  bytes_rebuilt: number;
  bytes_read: number;
  bytes_reed_solomon: number;
  flows: Flow[];
}

interface PoolStatus {
  state: string;
  summary: string;
  can_lose: number;
  warnings: string[];
  data_lost: boolean;
  lost_files: string[];
  pool: string;
  code: { name: string; n: number; k: number };
  backings: Backing[];
  task: Task | null;
  last_repair: RepairRun | null;
  bytes_used: number;
  bytes_free: number;
  bytes_snapshots: number;
  last_scrub: number;
  last_scrub_damage: number | null;
  next_scrub: number | null;
  scrubbing: boolean;
}

/** `records` names the current lists, and is null while there are none. */
interface Live {
  link: "live";
  mountpoint: string;
  status: PoolStatus;
  records: number | null;
}

/** The last two are the page's own: `regenfs web` has not answered, or has refused the token. */
interface Unknown {
  link: "gone" | "silent" | "unreachable" | "refused";
  mountpoint?: string;
  problem: string;
}

interface Snapshot {
  name: string;
  created: number;
  scheduled: boolean;
  held: boolean;
  damaged: boolean;
}

interface HistoryEntry {
  time: number;
  kind: string;
  message: string;
  bytes_used?: number;
}

interface Records {
  snapshots: Snapshot[];
  history: HistoryEntry[];
}

type Tone = "good" | "warn" | "bad" | "busy" | "other";
type Content = Node | string;
