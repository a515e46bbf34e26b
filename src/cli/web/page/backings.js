// Each backing, and the reads that had to do without one.

/** @type {Record<string, Tone>} */
const BACKING_TONES = { ok: "good", spare: "other", stale: "warn", rebuilding: "busy" };

/**
 * @param {Backing} backing
 * @param {string[]} paths Those of all backings.
 * @returns {HTMLElement}
 */
function backingCard(backing, paths) {
  const { path, state, bytes_used, bytes_free, corrupt_total, io_errors_total } = backing;
  const tone = BACKING_TONES[state] || "bad";
  const drive = [backing.model, backing.serial && `serial ${backing.serial}`, backing.smart && `SMART ${backing.smart}`];
  const errors = [corrupt_total && counted(corrupt_total, "damaged file"), io_errors_total && counted(io_errors_total, "I/O error")];
  const found = errors.filter(Boolean).join(", ");
  const isHere = state !== "missing";
  const lines = [shown(path), backing.site && backing.site !== "local" ? `site ${shown(backing.site)}` : "", drive.filter(Boolean).join(", "), shown(backing.note)];
  return element(
    "li",
    tone,
    spread(element("b", "", shortName(path, paths)), badge(tone, state)),
    bar(tone, isHere ? bytes_used : 0, bytes_used + bytes_free),
    element("small", "", isHere ? `${size(bytes_used)} used, ${size(bytes_free)} free` : `should hold ${size(bytes_used)}`),
    found && backing.errors_since_clear !== 0 ? element("b", "", `! ${found}`) : element("small", "", found ? `cleared: ${found}` : "no errors"),
    ...lines.filter(Boolean).map((line) => element("small", "", line)),
  );
}

/**
 * @param {Backing[]} backings
 * @returns {void}
 */
function showBackings(backings) {
  const paths = backings.map((backing) => backing.path);
  const visible = backings.map((backing) => ({ ...backing, bytes_free: size(backing.bytes_free) }));
  show("backings", visible, () => backings.map((backing) => backingCard(backing, paths)));

  const corrections = backings.flatMap(({ path, last_corrected_read: time }) => (time === null ? [] : [{ path, time }]));
  show("corrections", corrections, () =>
    corrections.map(({ path, time }) =>
      element(
        "p",
        "warn",
        badge("warn", "corrected on read"),
        " ",
        element("b", "", shown(path)),
        ` gave wrong bytes, last on ${localTime(time)}. The read got the right ones from the other backings.`,
      ),
    ),
  );
}
