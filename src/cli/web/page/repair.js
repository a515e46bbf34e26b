// The work that is under way, and a picture of the repair: who sends how much to whom, and what that has saved.

/** @type {Record<string, string>} */
const TASK_HEADINGS = {
  repair: "Repairing",
  scrub: "Scrubbing",
  reshape: "Rewriting the data",
  rebalance: "Spreading the shards",
  compare: "Comparing the backings with what they should hold",
};

/** So many newcomers get a picture. */
const NEWCOMERS = 4;
/** In pixels, that of the helper which sends most. */
const WIDEST_STREAM = 16;

/**
 * @param {Task} task
 * @returns {Content[]}
 */
function progress({ name, bytes_done, bytes_total, bytes_per_second, seconds_left }) {
  const percent = Math.floor((100 * bytes_done) / Math.max(bytes_total, 1));
  const left = seconds_left === null ? "estimating the time left" : `${size(bytes_per_second)}/s, ${span(seconds_left)} left`;
  return [
    element("h2", "", TASK_HEADINGS[name] || name),
    bar("busy", bytes_done, bytes_total),
    spread(`${percent}%: ${size(bytes_done)} of ${size(bytes_total)}`, left),
  ];
}

/**
 * @param {Flow[]} flows All lead to one newcomer.
 * @param {string[]} paths Those of all helpers and newcomers.
 * @param {boolean} isMoving
 * @returns {HTMLElement}
 */
function picture(flows, paths, isMoving) {
  const most = Math.max(1, ...flows.map((flow) => flow.bytes));
  const streams = flows.flatMap(({ bytes }, i) => {
    const [start, end] = [i + 0.5, flows.length / 2 + (i + 0.5 - flows.length / 2) / flows.length];
    const d = `M 0 ${start} C 5 ${start} 5 ${end} 10 ${end}`;
    const drops = graphic("path", { d, class: "drops" });
    // So that drawing it anew does not set the movement back.
    drops.style.animationDelay = `-${Math.round(performance.now()) % 1000}ms`;
    const width = String(Math.max(2, (WIDEST_STREAM * bytes) / most));
    return [graphic("path", { d, class: "stream", "stroke-width": width }), ...(isMoving ? [drops] : [])];
  });
  const helper = (/** @type {Flow} */ { from, bytes }) =>
    element("li", "", element("b", "", shortName(from, paths)), element("small", "", `${isMoving ? "sends" : "sent"} ${size(bytes)}`));
  const total = flows.reduce((sum, flow) => sum + flow.bytes, 0);
  return element(
    "div",
    `flows ${isMoving ? "busy" : "good"}`,
    element("ul", "", ...flows.map(helper)),
    graphic("svg", { viewBox: `0 0 10 ${flows.length}`, preserveAspectRatio: "none", "aria-hidden": "true" }, ...streams),
    element("div", "newcomer", element("small", "", `${size(total)} for`), element("b", "", shortName(flows[0].to, paths))),
  );
}

/**
 * @param {RepairRun} run
 * @returns {HTMLElement}
 */
function comparison({ bytes_rebuilt, bytes_read, bytes_reed_solomon }) {
  const most = Math.max(bytes_rebuilt, bytes_read, bytes_reed_solomon);
  const saved = Math.floor(100 * (1 - bytes_read / bytes_reed_solomon));
  /** @type {[string, number, Tone][]} */
  const rows = [
    ["Rebuilt", bytes_rebuilt, "good"],
    ["Read for that", bytes_read, "busy"],
    ["Reed–Solomon would have read", bytes_reed_solomon, "other"],
  ];
  const bars = rows.flatMap(([label, bytes, tone]) => [spread(label, element("b", "", size(bytes))), bar(tone, bytes, most)]);
  return element("div", "", ...bars, element("p", "saving", saved > 0 ? `${saved}% less to read` : ""));
}

/**
 * @param {RepairRun} run
 * @param {boolean} isMoving
 * @returns {HTMLElement}
 */
function repair(run, isMoving) {
  const paths = run.flows.flatMap((flow) => [flow.from, flow.to]);
  const newcomers = [...new Set(run.flows.map((flow) => flow.to))];
  const pictures = newcomers.slice(0, NEWCOMERS).map((newcomer) => {
    const flows = run.flows.filter((flow) => flow.to === newcomer);
    return picture(flows.sort((one, other) => one.from.localeCompare(other.from)), paths, isMoving);
  });
  const more = newcomers.length > NEWCOMERS ? `and for ${counted(newcomers.length - NEWCOMERS, "more backing")}` : "";
  return element("div", "repair", element("div", "", ...pictures, element("small", "", more)), comparison(run));
}

/**
 * @param {PoolStatus} status
 * @returns {void}
 */
function showWork({ task, last_repair: run }) {
  show("work", [task, run], () => {
    const isOpen = run !== null && !run.has_ended;
    // A scrub mends only now and then.
    const isMoving = isOpen && (task === null || task.name !== "scrub");
    // A repair that has ended must not pass for the one that is beginning.
    const hasPicture = run !== null && (isOpen || task === null);
    const heading = task ? progress(task) : hasPicture ? [element("h2", "", isMoving ? "Repairing" : "The last repair")] : [];
    return hasPicture ? [...heading, repair(run, isMoving)] : heading;
  });
}
