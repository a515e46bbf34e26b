// The used space over time: from the history, and from what this page has seen since it was opened.

/**
 * Seconds since 1970, and bytes.
 * @type {[number, number][]}
 */
let seenSpace = [];
const MOST_SEEN = 600;
/** A backing with this much free is a bucket, which has no end. */
const ENDLESS = 2 ** 50;

/**
 * @param {[number, number][]} points At least two, oldest first.
 * @returns {Content[]}
 */
function chart(points) {
  const [start, end] = [points[0][0], points[points.length - 1][0]];
  const most = Math.max(1, ...points.map(([, bytes]) => bytes));
  const line = points.map(([time, bytes]) => `${(100 * (time - start)) / Math.max(end - start, 1)},${100 - (96 * bytes) / most}`);
  const label = `The used space has gone from ${size(points[0][1])} to ${size(points[points.length - 1][1])}.`;
  return [
    element("small", "", size(most)),
    graphic(
      "svg",
      { class: "chart", viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": label },
      graphic("polygon", { class: "area", points: `0,100 ${line.join(" ")} 100,100` }),
      graphic("polyline", { class: "line", points: line.join(" ") }),
    ),
    spread(element("small", "", localTime(start)), element("small", "", "now")),
  ];
}

/**
 * @param {PoolStatus} status
 * @param {HistoryEntry[]} history
 * @returns {void}
 */
function showSpace({ bytes_used, bytes_free, bytes_snapshots }, history) {
  const now = Date.now() / 1000;
  if (seenSpace.length === 0 || seenSpace[seenSpace.length - 1][1] !== bytes_used) {
    seenSpace = seenSpace.length < MOST_SEEN ? seenSpace : seenSpace.filter((_, i) => i % 2 === 0);
    seenSpace.push([now, bytes_used]);
  }
  show("space", [bytes_used, size(bytes_free), bytes_snapshots, history.length, Math.floor(now / 60)], () => {
    /** @type {[number, number][]} */
    const points = [...seenSpace, [now, bytes_used]];
    history.forEach(({ time, bytes_used: bytes }) => bytes !== undefined && time < seenSpace[0][0] && points.push([time, bytes]));
    return [
      spread(element("b", "", `${size(bytes_used)} used`), bytes_free < ENDLESS ? `${size(bytes_free)} free` : "no limit"),
      bar("busy", bytes_used, bytes_used + bytes_free),
      element("p", "faint", bytes_snapshots > 0 ? `${size(bytes_snapshots)} of that is only in snapshots.` : ""),
      ...chart(points.sort(([one], [other]) => one - other)),
    ];
  });
}
