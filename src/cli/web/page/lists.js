// The scrub, the snapshots and the history.

/** So many rows of a list are shown at first. */
const NEWEST = 8;

/**
 * The newest first, and the rest behind a fold that stays as it was.
 * @param {string} id The part that will hold it.
 * @param {HTMLElement[]} rows Oldest first.
 * @returns {Content[]}
 */
function folded(id, rows) {
  const [newest, rest] = [rows.slice(-NEWEST).reverse(), rows.slice(0, -NEWEST).reverse()];
  const handle = element("summary", "", `${rest.length} older`);
  const [fold, before] = [element("details", "", handle, element("ol", "rows", ...rest)), part(id).querySelector("details")];
  fold.toggleAttribute("open", before !== null && before.open);
  if (before !== null && before.contains(document.activeElement)) {
    queueMicrotask(() => handle.focus({ preventScroll: true }));
  }
  return rows.length === 0 ? [element("p", "faint", "None yet.")] : [element("ol", "rows", ...newest), ...(rest.length > 0 ? [fold] : [])];
}

/**
 * @param {Snapshot} snapshot
 * @returns {HTMLElement}
 */
function snapshotRow({ name, created, scheduled, held, damaged }) {
  const facts = [scheduled && "scheduled", held && "held", damaged && "damaged", localTime(created)];
  return element("li", "", spread(name, element("small", "", facts.filter(Boolean).join(", "))));
}

/**
 * @param {HistoryEntry} entry
 * @returns {HTMLElement}
 */
function historyRow({ time, kind, message }) {
  return element("li", "", element("div", "faint", `${localTime(time)} · ${kind}`), element("div", "", message));
}

/**
 * @param {number | null} id It names the `records`.
 * @param {Records | null} records `null` while the mount has not given them.
 * @returns {void}
 */
function showRecords(id, records) {
  const waiting = () => [element("p", "faint", "The mount has not given this list. It may be waiting for a drive, or unable to read it.")];
  show("snapshots", records && id, () => (records ? folded("snapshots", records.snapshots.map(snapshotRow)) : waiting()));
  show("history", records && id, () => (records ? folded("history", records.history.map(historyRow)) : waiting()));
}

/**
 * @param {PoolStatus} status
 * @returns {void}
 */
function showScrub({ last_scrub, last_scrub_damage: damage, next_scrub, scrubbing }) {
  show("scrub", [last_scrub, damage, next_scrub, scrubbing], () => {
    const last =
      damage === null
        ? `None is on record after ${localTime(last_scrub)}.`
        : `The last ended on ${localTime(last_scrub)}, with ${damage > 0 ? counted(damage, "damaged file") : "no damage"} found.`;
    const next = next_scrub === null ? "None is scheduled." : `The next is due on ${localTime(next_scrub)}.`;
    return [element("p", "", `${last} ${scrubbing ? "One is under way." : next}`)];
  });
}
