// Elements, and figures as people read them. A string only ever becomes a text node, so no name can be markup.
"use strict";

/**
 * @param {string} tag
 * @param {string} classes
 * @param {Content[]} children
 * @returns {HTMLElement}
 */
function element(tag, classes, ...children) {
  const made = document.createElement(tag);
  made.className = classes;
  made.append(...children);
  return made;
}

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {Node[]} children
 * @returns {SVGElement}
 */
function graphic(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
function part(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * What each part of the page was last drawn from.
 * @type {Map<string, string>}
 */
const drawn = new Map();

/**
 * Draws a part anew only if its facts have changed, so that the focus and a selection stay.
 * @param {string} id
 * @param {unknown} facts
 * @param {() => Content[]} draw
 * @returns {void}
 */
function show(id, facts, draw) {
  const key = JSON.stringify(facts);
  if (drawn.get(id) !== key) {
    drawn.set(id, key);
    part(id).replaceChildren(...draw());
  }
}

/**
 * Each tone has a sign, so that colour is never alone.
 * @type {Record<Tone, string>}
 */
const SIGNS = { good: "✓", warn: "!", bad: "✕", busy: "↻", other: "○" };

/**
 * @param {Tone} tone
 * @param {string} text
 * @returns {HTMLElement}
 */
function badge(tone, text) {
  const sign = element("span", "", `${SIGNS[tone]} `);
  sign.setAttribute("aria-hidden", "true");
  return element("span", `badge ${tone}`, sign, text);
}

/**
 * It only illustrates: its figures stand beside it as text.
 * @param {Tone} tone
 * @param {number} value
 * @param {number} whole
 * @returns {HTMLElement}
 */
function bar(tone, value, whole) {
  const filled = element("div", "");
  filled.style.width = `${Math.min(100, (100 * value) / Math.max(whole, 1))}%`;
  return element("div", `bar ${tone}`, filled);
}

/**
 * @param {Content} left
 * @param {Content} right
 * @returns {HTMLElement}
 */
function spread(left, right) {
  return element("div", "spread", element("span", "", left), element("span", "", right));
}

/**
 * @param {number} bytes
 * @returns {string}
 */
function size(bytes) {
  const unit = Math.floor(Math.log2(Math.max(bytes, 1)) / 10);
  const value = bytes / 1024 ** unit;
  return `${value.toFixed(unit > 0 && value < 99.95 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][unit]}`;
}

/**
 * @param {number} count
 * @param {string} noun
 * @returns {string}
 */
function counted(count, noun) {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * @param {number} seconds
 * @returns {string}
 */
function span(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 120) {
    return `${Math.max(seconds, 1)} s`;
  }
  return minutes < 120 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

/**
 * @param {number} time Seconds since 1970.
 * @returns {string}
 */
function localTime(time) {
  return new Date(1000 * time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
}

/**
 * A path with its control characters, and those that reorder text, made visible.
 * @param {string} path
 * @returns {string}
 */
function shown(path) {
  return path.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, (found) => `\\u{${found.charCodeAt(0).toString(16)}}`);
}

/**
 * As few of a path's last parts as tell it from all others.
 * @param {string} path
 * @param {string[]} all
 * @returns {string}
 */
function shortName(path, all) {
  const parts = path.split("/");
  const ends = path.startsWith("/") ? parts.map((_, count) => parts.slice(-count - 1).join("/")) : [];
  return shown(ends.find((end) => all.every((other) => other === path || !other.endsWith(`/${end}`))) || path);
}
