// Asks `regenfs web` again and again, and hides all that it cannot call current.

/** All times are in milliseconds. */
const PAUSE = 300;
/** `regenfs web` itself gives up on the mount sooner. */
const TIME_LIMIT = 4000;
const TIME_LIMIT_FOR_RECORDS = 30000;
const LONGEST_SILENCE = 5000;

/** @type {Unknown} */
const UNREACHABLE = { link: "unreachable", problem: "regenfs web has ended, or cannot be reached. This page keeps trying." };
/** @type {Unknown} */
const REFUSED = { link: "refused", problem: "regenfs web was started anew. Open the address that it has printed." };

/** @type {{id: number | null, records: Records | null, isAsking: boolean}} */
const fetched = { id: null, records: null, isAsking: false };
let answeredAt = Date.now();

/**
 * @param {string} path
 * @param {number} limit
 * @returns {Promise<Response>}
 */
function ask(path, limit) {
  const control = new AbortController();
  setTimeout(() => control.abort(), limit);
  return fetch(path + location.search, { signal: control.signal });
}

/**
 * @param {number} id
 * @returns {Promise<void>}
 */
async function fetchRecords(id) {
  fetched.isAsking = true;
  const records = await ask("records", TIME_LIMIT_FOR_RECORDS).then((response) => response.json()).catch(() => null);
  Object.assign(fetched, { id: records && id, records, isAsking: false });
}

/**
 * @param {Live | Unknown} state
 * @returns {void}
 */
function showState(state) {
  part("live").hidden = state.link !== "live";
  if (state.link !== "live") {
    show("place", state.mountpoint || "", () => [state.mountpoint || ""]);
    showUnknown(state);
    return;
  }
  const { status, mountpoint, records: id } = state;
  if (id !== null && id !== fetched.id && !fetched.isAsking) {
    fetchRecords(id);
  }
  const records = id === null ? null : fetched.records;
  const place = `${mountpoint} · pool ${status.pool} · ${status.code.name}, any ${status.code.k} of ${status.code.n}`;
  show("place", place, () => [place]);
  showVerdict(status);
  showWork(status);
  showBackings(status.backings);
  showSpace(status, records ? records.history : []);
  showScrub(status);
  showRecords(fetched.id, records);
}

/** @returns {Promise<void>} */
async function watch() {
  const askedAt = Date.now();
  try {
    // A tab that nobody sees need not keep the mount busy.
    if (!document.hidden) {
      const response = await ask("state", TIME_LIMIT);
      const state = response.status === 403 ? REFUSED : await response.json();
      // The machine may have slept meanwhile.
      showState(Date.now() - askedAt > LONGEST_SILENCE ? UNREACHABLE : state);
      answeredAt = Date.now();
    }
  } catch (_) {
    showState(UNREACHABLE);
  }
  setTimeout(watch, PAUSE);
}

/**
 * For a tab that was hidden, and a machine that has slept.
 * @returns {void}
 */
function hideWhatIsOld() {
  if (Math.abs(Date.now() - answeredAt) > LONGEST_SILENCE && !part("live").hidden) {
    part("live").hidden = true;
    part("verdict").className = "";
    document.title = "regenfs";
    show("verdict", null, () => [element("h1", "", "Asking the pool…")]);
  }
}

document.addEventListener("visibilitychange", hideWhatIsOld);
setInterval(hideWhatIsOld, PAUSE);
watch();
