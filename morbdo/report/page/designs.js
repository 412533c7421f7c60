// The result as the page sees it: fronts, their designs, and the quantities that can be capped or drawn.

import { byId, extent, number, probability } from "./format.js";

// Grey for the deterministic front, then darker as β rises, so the order holds in print and for any eyes.
const GREY = "#a9b0b8";
const SHADES = ["#7ad151", "#22a884", "#2a788e", "#414487", "#440154"];
const DASHES = ["solid", "dash", "dot", "dashdot", "longdash", "longdashdot"];
const SYMBOLS = ["circle", "diamond", "square", "triangle-up", "cross", "x"];

const data = JSON.parse(byId("data").textContent);
export const { results, sampling, verdicts } = data;

function bytesOf(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < binary.length; i++) bytes[i] = binary.charCodeAt(i);
  return bytes;
}

function unpacked(text) {
  return text === null ? null : new Float64Array(bytesOf(text).buffer);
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

const reliable = data.fronts
  .filter((front) => front.beta && front.rows.length)
  .sort((a, b) => a.beta - b.beta);

/** Each front has a shade of its own, even where two results share a target. */
function colourOf(front) {
  if (!reliable.includes(front)) return GREY;
  return shade(reliable.length > 1 ? 0.1 + (0.9 * reliable.indexOf(front)) / (reliable.length - 1) : 0.6);
}

export const fronts = data.fronts.map((stored) => {
  const result = results[stored.result];
  const front = {
    ...stored,
    result,
    colour: colourOf(stored),
    shown: true,
    binding: bytesOf(stored.binding),
  };
  front.symbol = SYMBOLS[stored.result % SYMBOLS.length];
  front.dash = DASHES[stored.result % DASHES.length];
  front.name = `${results.length > 1 ? `${result.name}, ` : ""}${stored.target}`;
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
  const range = [extent(lows)[0], extent(highs)[1]];
  const whole = range[0] < range[1] && designs.every((design) => values(design).every(Number.isInteger));
  return { size: 1, ...stated, values, lows, highs, range, whole };
}

export const objectives = data.objectives.map((stated, i) =>
  quantity(stated, (design) => [design.front.F[design.place * data.objectives.length + i]]),
);

/** Results share a variable only if it has the same unit and size in them, and is a catalogue in all or none. */
const kindOf = ({ name, unit, size, labels }) => JSON.stringify([name, unit, size, Boolean(labels)]);
const kinds = new Map(results.flatMap((result) => result.variables.map((each) => [kindOf(each), each])));

function variable([kind, stated]) {
  const own = new Map(results.map((result) => [result, result.variables.find((v) => kindOf(v) === kind)]));
  const labels = stated.labels && [...new Set([...own.values()].flatMap((v) => v?.labels ?? []))];
  const shared = [...kinds.values()].filter(({ name }) => name === stated.name).length > 1;
  const where = shared && results.filter((result) => own.get(result)).map((result) => result.name);
  return quantity({ ...stated, labels, where }, ({ front, place }) => {
    const found = own.get(front.result);
    if (!found) return [];
    const start = (place * front.X.length) / front.rows.length + found.at;
    const values = front.X.subarray(start, start + found.size);
    return labels ? values.map((value) => labels.indexOf(found.labels[value])) : values;
  });
}

const inResults = [...kinds].map(variable);
export const variables = inResults.filter((of) => !of.objective);
/** The objectives that only some results have, which are shown but not compared. */
export const furtherObjectives = inResults.filter((of) => of.objective);

/** A design's value in words: a number or a label; of a long array, its range or the count of each label. */
export function shownValue(of, design) {
  const ends = [of.lows[design.index], of.highs[design.index]];
  if (of.probability) return probability(ends[0]);
  if (!of.labels || Number.isNaN(ends[0])) return [...new Set(ends.map((end) => number(end)))].join(" to ");
  const picks = [...of.values(design)];
  const tally = (pick) => (of.size > 1 ? `${picks.filter((other) => other === pick).length} × ` : "");
  return [...new Set(picks)].map((pick) => tally(pick) + of.labels[pick]).join(", ");
}

/** The name of the element at a place in an array. */
export function elementName({ name, elements }, place) {
  return elements ? `${name} “${elements[place]}”` : `${name}[${place}]`;
}

/**
 * What sampling found for a design, or null. The system's estimate is [pf, low, high] or null. That of a
 * constraint has a fourth entry, for the element of an array that fails most often.
 */
export function sampledOf(design) {
  const row = rowOf(design, "sampled");
  if (!row || Number.isNaN(row[0])) return null;
  const each = (i) => row.slice(4 + 4 * i, 8 + 4 * i);
  const words = design.front.verdicts[design.place];
  return { verdict: verdicts[row[0]], words, system: Number.isNaN(row[1]) ? null : row.slice(1, 4), each };
}

/** The places in a constraint's array that are at their limit; of a single one, [0] or none. */
export function atLimit({ front, place }, { at, size }) {
  const isSet = (bit) => (front.binding[Math.floor(bit / 8)] >> (7 - (bit % 8))) & 1;
  return [...Array(size ?? 1).keys()].filter((i) => isSet(place * front.result.width + at + i));
}

/** The constraints that are at their limit, with the elements of arrays counted. */
export function bindingOf(design) {
  return design.front.result.constraints.flatMap((constraint) => {
    const [{ name, size }, count] = [constraint, atLimit(design, constraint).length];
    if (!count) return [];
    return size ? `${name}: ${number(count)} of ${number(size)}` : name;
  });
}
