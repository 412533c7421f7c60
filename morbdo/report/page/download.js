// Designs as a CSV file with every digit, which a spreadsheet opens and `morbdo verify` reads.

import { results, rowOf, sampledOf } from "./designs.js";
import { element } from "./format.js";

/** Behind an apostrophe, if a spreadsheet would take it for a formula. */
function asText(text) {
  return /^[=+\-@'\s]/.test(text) ? `'${text}` : text;
}

function quoted(cell) {
  const text = cell === undefined || Number.isNaN(cell) ? "" : String(cell);
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** Header → value. The headers come in this order, and are already safe as text. */
function record(design) {
  const { beta, result, system, unconfirmed } = design.front;
  const X = [...rowOf(design, "X")];
  for (const { at, size, labels } of result.variables) {
    for (let i = at; labels && i < at + size; i++) X[i] = asText(labels[X[i]]);
  }
  const sampled = sampledOf(design);
  const name = results.length > 1 ? asText(result.name) : undefined;
  const flags = [system, unconfirmed].map((flag) => (flag ? 1 : undefined));
  const rest = [design.row, sampled?.verdict, sampled?.system?.[0], name, ...flags];
  const values = [beta, ...X, ...rowOf(design, "F"), ...rowOf(design, "G"), ...rest];
  return new Map(
    result.headers.map((header, i) => [header, values[i]]).filter(([, value]) => value !== undefined),
  );
}

export function download(some) {
  const records = some.map(record);
  const headers = new Set();
  for (const each of records) for (const header of each.keys()) headers.add(header);
  const rows = [[...headers], ...records.map((each) => [...headers].map((header) => each.get(header)))];
  const text = rows.map((row) => `${row.map(quoted).join(",")}\r\n`);
  // The byte-order mark makes Excel read UTF-8.
  const href = URL.createObjectURL(new Blob(["\ufeff", ...text], { type: "text/csv" }));
  element("a", { href, download: some.length > 1 ? "designs.csv" : "design.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
