// The top of the page: whether the data is safe, and what to do.

/** @type {Record<string, Tone>} */
const POOL_TONES = { healthy: "good", repairing: "busy", degraded: "warn" };

/** @type {Record<Unknown["link"], string>} */
const UNKNOWN_HEADINGS = {
  gone: "The mount has gone.",
  silent: "The mount does not answer.",
  unreachable: "This page has lost its connection.",
  refused: "This address no longer works.",
};

/** So many lost files are named. */
const LOST_FILES = 10;

/**
 * @param {string} command
 * @returns {Content[]}
 */
function copyable(command) {
  const [code, button] = [element("code", "", command), element("button", "", "Copy")];
  button.setAttribute("aria-label", `Copy ${command}`);
  button.addEventListener("click", async () => {
    let hasCopied = true;
    try {
      await navigator.clipboard.writeText(command);
    } catch (_) {
      // A page that came from another machine, without TLS, has only the older way.
      /** @type {Selection} */ (getSelection()).selectAllChildren(code);
      hasCopied = document.execCommand("copy");
    }
    button.textContent = hasCopied ? "Copied" : "Selected";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
  return [code, button];
}

/**
 * Commands stand in backquotes. A backquote in a path is none of those, unless a command follows it.
 * @param {string} text
 * @returns {Content[]}
 */
function withCommands(text) {
  return text.split(/`((?:regenfs|sudo) [^`]*)`/).flatMap((piece, i) => (i % 2 ? copyable(piece) : [piece]));
}

/**
 * @param {PoolStatus} status
 * @returns {void}
 */
function showVerdict({ state, summary, can_lose, warnings, data_lost, lost_files }) {
  const ofTheState = data_lost ? "bad" : POOL_TONES[state] || "bad";
  const tone = ofTheState === "good" && warnings.length > 0 ? "warn" : ofTheState;
  const word = data_lost ? `${state}, data lost` : warnings.length > 0 ? `${state}, ${counted(warnings.length, "warning")}` : state;
  document.title = `${SIGNS[tone]} ${word} – regenfs`;
  part("verdict").className = tone;
  show("verdict", [word, summary, can_lose, lost_files], () => {
    // The first clause says how safe the data is, and the rest what to do.
    const [, safety, advice] = /^(.*?)[;.] (.*)$/s.exec(summary) || ["", summary.replace(/\.$/, ""), ""];
    const lost = lost_files.slice(0, LOST_FILES).map((path) => element("li", "", shown(path)));
    const more = lost_files.length > LOST_FILES ? [element("li", "faint", "and more, which regenfs status --json lists")] : [];
    return [
      badge(tone, word),
      element("h1", "", `${safety}.`),
      element("p", "", safety.includes("may be lost") || data_lost ? "" : `${counted(can_lose, "more backing")} may be lost.`),
      element("p", "", ...withCommands(advice.charAt(0).toUpperCase() + advice.slice(1))),
      element("ul", "rows", ...lost, ...more),
    ];
  });
}

/**
 * @param {Unknown} unknown
 * @returns {void}
 */
function showUnknown({ link, problem }) {
  document.title = `${SIGNS.bad} unknown – regenfs`;
  part("verdict").className = "bad";
  show("verdict", [link, problem], () => [
    badge("bad", "state unknown"),
    element("h1", "", UNKNOWN_HEADINGS[link]),
    element("p", "", ...withCommands(problem)),
  ]);
}
