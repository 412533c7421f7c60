// The result as the page sees it: fronts, their designs, and the quantities that can be capped or drawn.

import { byId, extent, number } from "./format.js";

// Grey for the deterministic front, then darker as β rises, so the order holds in print and for any eyes.
const GREY = "#a9b0b8";
const SHADES = ["#7ad151", "#22a884", "#2a788e", "#414487", "#440154"];
const SYMBOLS = ["circle", "diamond", "square", "triangle-up", "cross", "x"];

const data = JSON.parse(byId("data").textContent);
export const { results, verdicts } = data;

function unpacked(text) {
  if (text === null) return null;
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < binary.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Float64Array(bytes.buffer);
}

/** One design's row of a table that is stored row by row. */
export function rowOf(design, name) {
  const table = design.front[name];
  if (table === null) return null;
  const width = table.length / design.front.rows.length;
  return table.slice(design.place * width, (design.place + 1) * width);
}

function shade(fraction) {
  const at = fraction * (SHADES.length - 1);
  const pair = [SHADES[Math.floor(at)], SHADES[Math.ceil(at)]];
  const mixed = [1, 3, 5].map((start) => {
    const [from, to] = pair.map((colour) => Number.parseInt(colour.slice(start, start + 2), 16));
    return Math.round(from + (at % 1) * (to - from));
  });
  return `rgb(${mixed})`;
}

const reliable = data.fronts.filter((front) => front.beta && front.rows.length);
const levels = [...new Set(reliable.map((front) => front.beta))].sort((a, b) => a - b);

function colourOf(beta) {
  if (!levels.includes(beta)) return GREY;
  return shade(levels.length > 1 ? 0.1 + (0.9 * levels.indexOf(beta)) / (levels.length - 1) : 0.6);
}

export const fronts = data.fronts.map((stored) => {
  const result = results[stored.result];
  const front = { ...stored, result, colour: colourOf(stored.beta), shown: true };
  front.symbol = SYMBOLS[stored.result % SYMBOLS.length];
  front.name = `${results.length > 1 ? `${result.name}, ` : ""}β = ${number(stored.beta, 4)}`;
  for (const name of ["X", "F", "G", "estimate", "betaSystem", "sampled"]) {
    front[name] = unpacked(stored[name]);
  }
  front.designs = stored.rows.map((row, place) => ({ front, row, place }));
  return front;
});

/** In the order of drawing: the most reliable last, over the others. */
export const layers = fronts.filter((front) => front.designs.length).sort((a, b) => a.beta - b.beta);

export const designs = fronts.flatMap((front) => front.designs);
designs.forEach((design, index) => {
  design.index = index;
});

/** `values` gives a design's numbers: one, those of a long array, or none if its result lacks the name. */
function quantity(stated, values) {
  const ends = designs.map((design) => extent(values(design)));
  const lows = Float64Array.from(ends, ([low, high]) => (low <= high ? low : Number.NaN));
  const highs = Float64Array.from(ends, ([low, high]) => (low <= high ? high : Number.NaN));
  return { size: 1, ...stated, values, lows, highs, range: [extent(lows)[0], extent(highs)[1]] };
}

export const objectives = data.objectives.map((stated, i) =>
  quantity(stated, (design) => [design.front.F[design.place * data.objectives.length + i]]),
);

function variable(name) {
  const own = new Map(results.map((result) => [result, result.variables.find((v) => v.name === name)]));
  const stated = [...own.values()].find(Boolean);
  const labels = stated.labels && [...new Set([...own.values()].flatMap((v) => v?.labels ?? []))];
  return quantity({ ...stated, labels }, ({ front, place }) => {
    const found = own.get(front.result);
    if (!found) return [];
    const start = (place * front.X.length) / front.rows.length + found.at;
    const values = front.X.subarray(start, start + found.size);
    return labels ? values.map((value) => labels.indexOf(found.labels?.[value] ?? "")) : values;
  });
}

const variableNames = new Set(results.flatMap((result) => result.variables.map(({ name }) => name)));
export const variables = [...variableNames].map(variable);

/** A design's value in words: a number, a label, or the range of a long array. */
export function shownValue(of, design) {
  const ends = [of.lows[design.index], of.highs[design.index]];
  if (of.labels && !Number.isNaN(ends[0])) {
    return [...new Set(Array.from(of.values(design), (value) => of.labels[value]))].join(", ");
  }
  return [...new Set(ends.map((end) => number(end)))].join(" to ");
}

/** What sampling found for a design, or null. An estimate is [pf, low, high], and the system's may be null. */
export function sampledOf(design) {
  const row = rowOf(design, "sampled");
  if (!row || Number.isNaN(row[0])) return null;
  const each = (i) => row.slice(4 + 3 * i, 7 + 3 * i);
  return { verdict: verdicts[row[0]], system: Number.isNaN(row[1]) ? null : row.slice(1, 4), each };
}

/** The constraints that are at their limit, with the elements of arrays counted. */
export function bindingOf(design) {
  const counts = rowOf(design, "binding");
  return design.front.result.constraints.flatMap(({ name, size }, i) => {
    if (!counts[i]) return [];
    return size ? `${name}: ${number(counts[i])} of ${number(size)}` : name;
  });
}
