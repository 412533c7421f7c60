// The designs within the caps as a table, a page at a time.

import {
  bindingOf,
  fronts,
  furtherObjectives,
  objectives,
  sampledOf,
  sampling,
  shownValue,
  variables,
  verdicts,
} from "./designs.js";
import { byId, element, number, titled } from "./format.js";
import { choose, listen, refresh, state } from "./state.js";

const PAGE = 12; // rows
let page = 0;

function valueColumn(of) {
  const [text, key] = [(design) => shownValue(of, design), (design) => of.highs[design.index]];
  return { header: titled(of), text, key, words: Boolean(of.labels) };
}

const columns = [
  { header: "target", text: (design) => design.front.name, key: (design) => design.front.beta, words: true },
  ...[...objectives, ...furtherObjectives, ...variables].map(valueColumn),
  { header: "at the limit", text: (design) => bindingOf(design).join(", "), words: true },
];
if (fronts.some((front) => front.sampled)) {
  const text = (design) => sampledOf(design)?.verdict ?? "";
  columns.push({ header: sampling, text, key: (design) => verdicts.indexOf(text(design)), words: true });
}

function headerCell({ header, key, words }) {
  const cell = element("th", { scope: "col", className: words ? "words" : "number" });
  const onclick = () => {
    state.order = { key, falling: state.order.key === key && !state.order.falling };
    for (const other of cell.parentElement.children) other.removeAttribute("aria-sort");
    cell.setAttribute("aria-sort", state.order.falling ? "descending" : "ascending");
    refresh();
    turnTo(0);
  };
  cell.append(key ? element("button", { type: "button", onclick }, header) : header);
  return cell;
}

function designRow(design) {
  const label = `Show ${design.front.name}, row ${design.row}`;
  const button = element("button", { type: "button", "aria-label": label }, String(design.row));
  const cells = columns.map(({ text, words }) =>
    element("td", { className: words ? "words" : "number" }, text(design)),
  );
  const onclick = () => {
    choose(design);
    byId("card").scrollIntoView({ block: "nearest" });
  };
  return element(
    "tr",
    { onclick, design },
    element("th", { scope: "row", className: "number" }, button),
    cells,
  );
}

function turnTo(wanted) {
  const count = state.selection.length;
  page = Math.max(0, Math.min(wanted, Math.ceil(count / PAGE) - 1));
  const some = state.selection.slice(page * PAGE, (page + 1) * PAGE);
  byId("designs").tBodies[0].replaceChildren(...some.map(designRow));
  byId("page").textContent =
    `${number(page * PAGE + 1)} to ${number(page * PAGE + some.length)} of ${number(count)}`;
  byId("earlier").disabled = page === 0;
  byId("later").disabled = (page + 1) * PAGE >= count;
  byId("pages").hidden = count <= PAGE;
  markChosen();
}

function markChosen() {
  for (const row of byId("designs").tBodies[0].rows)
    row.setAttribute("aria-current", row.design === state.chosen);
}

export function addTable() {
  const first = element("th", { scope: "col", className: "number" }, "row");
  byId("designs").tHead.append(element("tr", {}, first, columns.map(headerCell)));
  byId("earlier").onclick = () => turnTo(page - 1);
  byId("later").onclick = () => turnTo(page + 1);
  listen((what) => {
    const holding = Math.floor(state.selection.indexOf(state.chosen) / PAGE);
    // The rows stay where they can, so that one of them keeps the keyboard's focus.
    if (what === "chosen" && holding === page) markChosen();
    else turnTo(holding);
  });
}
